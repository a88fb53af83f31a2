"""Which observer, with which settings? Each is tried on the same runs, and ranked."""
