"""Chains whose level moves by one: solving them, projecting huge blocks, and a queue's waits."""
