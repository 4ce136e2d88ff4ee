"""Matrix equations: linear, Sylvester, Riccati, invariant subspaces and given margins."""
