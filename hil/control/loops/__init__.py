"""Feedback, for the feed and beside it.

For the feed, `feedback` asks a `law` (`turbidostat`, `morbidostat`, `pi`, `mpc`) and applies the
`safety_filter`. For pH, oxygen and the like, a `regulator` runs `pulse` or `pid`. It may import `experiment`
and `observers`, and knows no pump or device.
"""
