"""Couplings that are held in factors: pairs of columns, and the fit of one factor."""
