"""From marginals and targets to an MDMAP, without a likelihood."""
