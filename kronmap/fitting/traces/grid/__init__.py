"""Starts with thousands of regimes and few parameters: a grid of levels times points."""
