"""The cycles that families of methods share, and the tests that they put readings to."""
