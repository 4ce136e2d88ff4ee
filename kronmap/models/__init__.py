"""Distributions, arrival processes and the multi-dimensional process made of them."""
