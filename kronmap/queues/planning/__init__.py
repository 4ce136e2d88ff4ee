"""From a queue to a decision: targets, the search for what meets them, and shifts."""
