"""The roles of the columns that hold times: arrivals, starts and ends."""
