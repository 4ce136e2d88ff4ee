"""Finding a daily or weekly cycle in a trace, and taking it out."""
