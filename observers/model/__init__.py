"""The model: its language, its file, its units and its structure."""
