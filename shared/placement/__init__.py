"""Which symbols a cache holds. Both ends compute it, so no list is ever sent."""
