"""The server's HTTP side: access, the control link and /stats."""
