"""The one step that decides what each column of a table means, and says why."""
