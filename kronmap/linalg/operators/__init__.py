"""The lazy operator, the rules that keep it in factors, and its linear solves."""
