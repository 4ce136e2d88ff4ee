"""Models in our own files, in those of other tools, and in specifications."""
