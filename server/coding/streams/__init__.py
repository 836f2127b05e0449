"""The default merge rule, sites first, and the streams and single requests that it merges."""
