"""Feedback: the laws that choose a dilution rate, the safety filter, and the loops beside the feed."""
