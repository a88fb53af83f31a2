"""Modbus, for the drivers that speak it.

`frames` and `registers` turn bytes into numbers, and `unit` asks one address. `layout` is the register map of
an experiment file, which `cells`, `outputs` and `advice` work through. Nothing here imports `devices`.
"""
