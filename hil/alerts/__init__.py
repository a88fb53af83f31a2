"""What a run tells the world outside. Each way out is an `Outlet`: notifications (`notify`, worded by
`message`), the `heartbeat`, and MQTT (`publisher`, over a `broker`). `outlets` opens those that an
experiment asks for, and `trial` tests them.

It needs only `record` and `experiment`. Apprise and paho are optional, and are imported on first use.
"""
