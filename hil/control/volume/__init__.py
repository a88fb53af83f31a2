"""The volume balance, and from what is asked for to what the pumps may give."""
