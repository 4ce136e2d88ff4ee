"""Trace files, one module for each format."""
