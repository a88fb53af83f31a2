"""Work on recorded data. Nothing here moves a pump, and nothing imports `run`, `monitor` or `cli`.

`recorded/` reads tables and run directories, and all the rest builds on it. `lab/` enters results, `replay`
runs observers, `fitting/`, `evaluation/` and `training` improve and judge them, `summary/` finds each step's
result and `report/` draws it. `closing` is what a run prints at its end, and `plain_table` how tables look.
"""
