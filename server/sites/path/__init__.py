"""What is known of the way to one site, from its reports of what arrived when."""
