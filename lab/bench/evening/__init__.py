"""An operator's evening, scaled down and played live through xorcast and two kinds of nginx."""
