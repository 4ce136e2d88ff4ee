"""What the time after a log may bring, and what it would need."""
