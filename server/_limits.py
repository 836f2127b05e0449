"""How much work a server takes on. Each limit is well above real use; see docs/security.md."""

MAX_CLIENTS = 512
MAX_CLIENT_REQUESTS = 500_000
MAX_REQUESTS = 4_000_000


class BusyError(Exception):
    """The server has reached a limit. The client may try again later."""
