"""Networks of queues, open and closed, and the departures of one queue."""
