"""Stationary vectors in tensor-train form, for chains too large for one vector."""
