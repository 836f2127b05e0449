"""A server and several clients on this machine, with someone watching at each."""
