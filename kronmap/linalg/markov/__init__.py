"""Stationary and transient distributions of Markov chains, from small ones to huge ones."""
