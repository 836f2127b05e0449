"""Real players and download tools under our control, and a built-in viewer."""
