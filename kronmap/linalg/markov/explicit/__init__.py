"""Chains with an explicit list of millions of states, in six bytes a move."""
