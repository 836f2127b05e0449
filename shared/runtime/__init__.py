"""What both processes need in order to run: errors, counters, files, addresses and HTTP plumbing."""
