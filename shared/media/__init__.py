"""Videos as symbols, their manifests, and when their bytes are played."""
