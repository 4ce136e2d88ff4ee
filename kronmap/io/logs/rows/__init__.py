"""Which rows of a table are requests, and in what order they arrived."""
