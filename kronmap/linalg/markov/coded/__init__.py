"""Chains with millions of states, written out in six bytes a move."""
