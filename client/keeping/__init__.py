"""What a site keeps whole, beside its share: what it watches, wishes for, or has had pinned."""
