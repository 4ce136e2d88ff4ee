"""The methods that solve a queue, one in each file. `base` is their interface."""
