"""A trace of many days, replayed site by site."""
