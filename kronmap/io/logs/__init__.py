"""Logs: their formats, the types of their cells, and what their columns and rows mean."""
