"""What is made from a fit's tables: ODFs, signals, peaks and files."""
