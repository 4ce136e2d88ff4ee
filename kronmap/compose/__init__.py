"""From components with shared events to a descriptor, its reduction and its simulation."""
