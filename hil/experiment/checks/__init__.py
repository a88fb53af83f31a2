"""Mistakes that show only when one section is held against the others."""
