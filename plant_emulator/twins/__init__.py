"""Emulated instruments, one module for each family, written from the protocols and not from the drivers."""
