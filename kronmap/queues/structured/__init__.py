"""The structured chains that users describe by their own blocks."""
