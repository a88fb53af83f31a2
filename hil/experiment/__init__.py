"""The experiment file: its sections, its units and the shipped examples.

`load` reads a file into the `schema`, and runs the `checks`. Most other modules are one section of the file
each. It may import `tables`, `drivers` and `observers`, and opens no port.
"""
