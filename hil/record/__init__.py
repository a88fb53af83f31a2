"""The run `directory`: the log, the `status` and the `commands` that travel through it.

The `journal` writes `entries` to the tables of the `schema`. `history`, `export` and `samples` read them, and
the `estimator` adds the observers' estimates. It may import `experiment` and `observers`, but `directory`
imports neither, so that `hil status` and `hil stop` answer at once.
"""
