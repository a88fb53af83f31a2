"""OPC UA as a port of a bus.

`transport` carries the requests of `nodes` over a `session`, and `trust` keeps the certificates. It may
import the rest of `drivers`. asyncua is imported only when such a port is opened.
"""
