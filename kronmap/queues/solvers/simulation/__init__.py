"""Following customers one by one: running the compiled simulator, and counting its outcomes."""
