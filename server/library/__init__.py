"""The videos on offer: finds, hashes and reads them, and tells clients of them."""
