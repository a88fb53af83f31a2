"""The bench service, which owns the ports and holds outputs under leases, and the way to talk to it.

A `client` sends `messages` over a `channel` to the `service`. That has a task for each `device`, and a
`lease` for each client, which holds its pumps (`pump`) and other outputs (`level`). `sharing` says who may
join a port. It may import `drivers` and `record`, and knows nothing of experiment files or of control.
"""
