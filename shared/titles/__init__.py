"""Titles as people know them: their names, their files, and which episode comes next."""
