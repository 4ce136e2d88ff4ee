"""The multi-dimensional Markovian arrival process: its columns and their coupling."""
