"""What crosses the network: control messages, packets and addresses."""
