"""Couplings: how the exit states of one row choose the entry states of the next."""
