"""The three papers' models, and their figures."""
