"""Reading cells as the numbers, dates and durations that people wrote in them."""
