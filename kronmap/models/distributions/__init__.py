"""Distributions of one non-negative value: phase-type, matrix-exponential and mixtures."""
