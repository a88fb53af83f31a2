"""OPC UA as a port of a bus. asyncua is imported only when such a port is opened."""
