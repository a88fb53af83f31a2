"""Work at the bench before a run: finding, checking and calibrating devices."""
