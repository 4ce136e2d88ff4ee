"""Each suite has `run()`, which returns Markdown."""
