"""When each byte of a viewing is wanted, needed and handed over."""
