"""What both processes need in order to run: errors, counters, files and HTTP plumbing."""
