"""Fitting couplings that are held in factors: product forms and tensor trains."""
