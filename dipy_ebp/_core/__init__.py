"""What every layer shares: checked inputs, the prior, and the tables of results."""
