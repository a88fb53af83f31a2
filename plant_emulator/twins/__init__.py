"""Emulated instruments, one module for each family. `appliances` is what stirrers and circulators share.

They are written from the protocols, and import neither `drivers` nor pymodbus, so that a mistake in a driver
is not mirrored by its twin. Each builds on `plant_emulator.twin` or `plant_emulator.modbus`.
"""
