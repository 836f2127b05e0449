"""All that the server knows of a connected site: its holdings, streams, outbox, path and losses."""
