"""What a peer may ask of a process. Each is well above real use; see docs/reference/security.md."""

MAX_CLIENT_MESSAGE_BYTES = 4 << 20
MAX_SERVER_MESSAGE_BYTES = 256 << 20
MAX_WAIT_MS = 24 * 3600 * 1000
MAX_REPORTED_ITEMS = 65_536
MAX_CATALOG_CHUNKS = 1 << 24
MAX_PROBES = 200
MAX_ARRIVALS = 8
MAX_NACKS = 4096
MAX_CLIENT_STREAMS = 4096
MAX_CHUNKS_IN_CHANGE = 256
# From the earliest pending symbol to the last: of one stream, and of all of a client's.
MAX_STREAM_CHUNKS = 4096
MAX_CLIENT_CHUNKS = 32_768
