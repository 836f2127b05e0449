"""A DLNA media server, for TVs. It is imported only under `--dlna`."""
