"""The symbols on disk, and what keeps them in line with the server's plan."""
