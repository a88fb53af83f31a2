"""Tables as labs and instruments really save them: the one reader, and the writer."""
