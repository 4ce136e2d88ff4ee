"""Lazy Kronecker operators and the solvers that work on them."""
