"""Vectors and operators in tensor-train and CP form."""
