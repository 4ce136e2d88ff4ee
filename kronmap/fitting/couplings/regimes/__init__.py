"""Rearranged regimes: correlations of many columns at any lags, with no product of ports."""
