"""`hil evaluate`: which observer to trust.

`trials` runs the `candidates` and the `baselines` on the `cases`, in a `pool`. `ranking` orders their
`scores`. It may import the rest of `analysis`, except `fitting`.
"""
