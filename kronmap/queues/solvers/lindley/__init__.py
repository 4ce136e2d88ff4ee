"""One server and a regime model, by Lindley's equation on a lattice."""
