"""Models of variables and guarded commands, solved on their reachable states."""
