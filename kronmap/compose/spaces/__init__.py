"""The states on which a composition is solved: all combinations, or the reachable ones."""
