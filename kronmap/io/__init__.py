"""Trace readers and writers, model files, and the formats of other tools."""
