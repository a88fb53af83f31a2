"""Mistakes that show only when one section is held against the others.

There is a module for each subject, and `load` calls them all, so that a user sees every mistake at once. They
may import the rest of `experiment`, `drivers` and `observers`.
"""
