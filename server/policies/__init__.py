"""What each cache is to hold, and the filling that gets it there."""
