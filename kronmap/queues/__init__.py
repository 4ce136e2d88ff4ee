"""From models to waiting times, sizes and departure processes."""
