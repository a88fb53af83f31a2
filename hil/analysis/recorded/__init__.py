"""Recorded runs, from a lab's tables or a run directory, as signals on one clock.

`merging` reads the files, `clocks` aligns them, `planned` fills in the inputs that they lack, and
`recordings` puts these together. It imports `record`, `experiment` and `tables`, and no other analysis.
"""
