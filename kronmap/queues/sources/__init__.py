"""Where the customers of a queue come from: two processes, or the rows of a workload."""
