"""From a file or a frame to a table. A reader knows nothing of what the columns mean."""
