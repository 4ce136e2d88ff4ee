"""JSON and JSON Lines: the list of records wherever it lies, with nested fields flattened."""
