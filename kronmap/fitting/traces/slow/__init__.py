"""Slow changes of load, which decide the waits though the likelihood hardly notices them."""
