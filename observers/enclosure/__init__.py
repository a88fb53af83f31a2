"""Observers that give guaranteed bounds."""
