"""Arrival processes with one column: MAPs, RAPs, and those with classes or batches."""
