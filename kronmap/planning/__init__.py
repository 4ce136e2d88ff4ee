"""From a service level to the servers that meet it: sizes, schedules, sweeps and whole plans."""
