"""Writes a folder of `.strm` files for media centres. It reads a site over HTTP, as any program may."""
