"""The merge rules that keep a queue of single requests: the papers' own, best-fit, and a user's."""
