"""What an operator sees: the terminal monitor and notifications."""
