"""`--policy auto`: the most watched titles whole, and one fraction of all the others."""
