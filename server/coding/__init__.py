"""Holds requests until they are due, and merges them into coded packets."""
