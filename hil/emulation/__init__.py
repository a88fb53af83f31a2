"""Builds the emulated plant that an experiment file describes."""
