"""Parameters and initial states from recorded runs."""
