"""Odd habits of real gateways and Modbus devices, which the emulator plays as faults that last."""

from typing import Any, Literal

QUIRKS: dict[str, tuple[str, Literal["bus", "device"], dict[str, Any]]] = {
    "dead-session": ("the open connection goes silent without closing; a new one works", "bus", {}),
    "renumber": ("a gateway gives a late reply the number of the latest request", "bus", {}),
    "hang-up": ("the connection is closed after each reply", "bus", {}),
    "needs-gap": ("a request that comes too soon after a reply is ignored", "bus", {"delay_s": 0.04}),
    "needs-settling": ("a request that comes too soon after connecting is ignored", "bus", {"delay_s": 0.8}),
    "busy": ('after each request, a Modbus device answers "busy" for a while', "device", {"delay_s": 0.05}),
    "unit-zero": ("every Modbus TCP reply carries unit 0", "device", {}),
    "late-read-back": ("what was written is obeyed at once, and shows later", "device", {"delay_s": 0.2}),
    "write-only": ("a Modbus register obeys writes and refuses reads", "device", {"register": 0}),
}
"""Each one's description, target, and details with their defaults."""
