"""Makes videos to watch, and takes a quick look at a library."""
