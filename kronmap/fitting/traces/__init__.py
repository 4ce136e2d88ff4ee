"""From a trace to an MDMAP. `trace_fit` runs the stages in order."""
