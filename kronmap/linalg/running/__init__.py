"""Carrying out a plan: work vectors, threads, and the records that the kernels read."""
