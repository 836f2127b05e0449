"""Videos as symbols, the catalog of them, and when their bytes are played."""
