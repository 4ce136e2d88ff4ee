"""From data or targets to models."""
