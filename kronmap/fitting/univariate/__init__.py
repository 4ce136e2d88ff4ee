"""Fitting the distribution of one column alone."""
