"""Other representations of a model, equal or near to it, and distances between models."""
