"""Live channels at a site: which segments there are, which it watches, and its share of the catch-up."""
