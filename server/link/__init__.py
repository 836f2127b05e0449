"""Gets packets to clients: sending, pacing, rate control and repair."""
