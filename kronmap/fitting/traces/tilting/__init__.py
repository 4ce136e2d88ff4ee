"""Moving a fitted model toward the trace's moments and waits, by exponential tilting."""
