"""Traces: rows of non-negative numbers, with names, labels and time stamps."""
