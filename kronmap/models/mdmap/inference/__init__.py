"""What a model makes of given rows: their regimes, their blanks, and the rows to come."""
