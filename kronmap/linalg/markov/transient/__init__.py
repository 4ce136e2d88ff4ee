"""The distribution of a chain at given times."""
