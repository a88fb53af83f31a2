"""The controller: what happens in each cycle, and what keeps it safe."""
