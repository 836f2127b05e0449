"""How much work a server takes on. Each limit is well above real use; see docs/reference/security.md."""

MAX_CLIENTS = 512
# Under the rules that keep an object for each symbol.
MAX_REQUESTS = 4_000_000
MAX_CLIENT_REQUESTS = 500_000
# In all streams: ten minutes for 1,700 viewers with the smallest symbols. Each takes 32 bytes for every site.
MAX_CHUNKS = 250_000
# Added or dropped by all the changes of one message, during which nothing is sent.
MAX_CHUNKS_IN_MESSAGE = 4096


class BusyError(Exception):
    """The server has reached a limit. The client may try again later."""
