"""From a run to its result: steady states, growth rates, yields and balances. It needs no model.

`run_data` gathers a run directory's data, and `from_tables` and `from_export` that of tables. `results` works
through the steps with the arithmetic of the other modules, and `sections` and `table` present what it finds.
Of the analysis, it imports `recorded`, `lab` and `plain_table`.
"""
