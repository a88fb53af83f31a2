"""The experiment file: its sections, its units and the shipped examples."""
