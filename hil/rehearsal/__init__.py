"""Runs an experiment against accidents, and judges it on the emulator's truth."""
