"""What follows from the steps of a profile before it is run.

`stages` makes the steps ready to follow, from `waves` and a `rate_table`. `schedule`, `consumption` and
`washout` look ahead for `hil check`. It may import the sections of `experiment`, `tables` and `observers`.
"""
