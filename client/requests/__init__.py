"""What viewers are coming to: asking for it, decoding it, and keeping it until it is read."""
