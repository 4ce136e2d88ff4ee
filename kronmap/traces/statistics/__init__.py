"""What is measured on a trace: correlations, sampling errors, trends and replayed waits."""
