"""The methods that solve a queue, each beside its equations. `base` is their interface."""
