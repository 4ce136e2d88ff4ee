"""The capacity plan: its figures, its sentences, its plots and its page."""
