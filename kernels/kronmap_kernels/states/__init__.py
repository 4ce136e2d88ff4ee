"""Models of guarded commands: their expressions, their reachable states, and sweeps over those."""
