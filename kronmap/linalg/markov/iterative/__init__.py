"""Iterations for the stationary vector of a large chain, and the checks of their error."""
