"""What crosses the network: control messages, the catalog and packets."""
