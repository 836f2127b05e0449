"""Reads real demand."""
