"""Laws that choose a dilution rate from what is measured or estimated, and the safety filter."""
