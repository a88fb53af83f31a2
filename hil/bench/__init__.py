"""The bench service, which owns the ports and holds outputs under leases, and the way to talk to it."""
