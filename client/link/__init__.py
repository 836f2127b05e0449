"""The client's end of both links: control messages, datagrams and loss detection."""
