"""Chains on their reachable states, as a list or in blocks of factors, and sweeps over them."""
