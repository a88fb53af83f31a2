"""What an edited file changes in the state of a run that goes on with it. Start at `apply`."""
