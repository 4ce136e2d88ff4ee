"""Following the customers of a queue one by one."""
