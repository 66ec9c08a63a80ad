"""The algorithm as the paper has it."""
