"""One server, whose unfinished work is a fluid: in the order of arrival, or by priority."""
