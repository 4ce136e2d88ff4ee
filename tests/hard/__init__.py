"""Seeded models that are hard to solve, and whose answers are known. `trial(seed)` runs one."""
