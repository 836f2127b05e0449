"""The stages that take a symbol from a stream to the link: plan, fetch, encode and send."""
