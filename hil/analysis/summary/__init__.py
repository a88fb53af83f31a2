"""From a run to its result: steady states, growth rates, yields and balances. It needs no model.

`run_data` and `from_tables` gather the data, `results` works through the steps, and `sections` and `table`
present them. The other modules are the arithmetic, and read no file. Of the analysis, it imports `recorded`,
`lab` and `plain_table`.
"""
