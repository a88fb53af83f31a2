"""What follows from the steps of a profile before it is run: its feed, its course and its mistakes."""
