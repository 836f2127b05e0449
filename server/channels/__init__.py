"""Live channels: following their sources, keeping the catch-up, and broadcasting what is watched live."""
