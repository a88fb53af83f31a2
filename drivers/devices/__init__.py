"""One module for each family of instruments. The registry imports them on demand."""
