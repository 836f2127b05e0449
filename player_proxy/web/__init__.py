"""The routes that players and the library page use."""
