"""Works out when a player needs each byte of a file."""
