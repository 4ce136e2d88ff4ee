"""The mathematical objects that the solvers work with: fluids, lattices and QBDs."""
