"""What is in the vessel and the bottles, and what the pumps may give.

A `totaliser` counts each pump's doses. The `balance` adds them up by the `plumbing` and the `dip_tube`, and
holds them against a `vessel_sensor` and each weighed `bottle`. The `planner` and the `limiter` turn a demand
into doses. It may import `experiment`, the messages of `bench` and the entries of `record`.
"""
