"""Titles that an operator wants whole at some sites, by some time."""
