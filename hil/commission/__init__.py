"""Work at the bench before a run. It reaches devices through `access`, as a client of the bench service.

- `hil scan` is `scan`, with `discovery` for a line and `browse` for an OPC UA server.
- `hil check` is `check`, with the `*_remarks` on the file, and the bench's `inspection` and `verdicts`.
- `hil calibrate` is `calibrate`: a `walkthrough` at the `workbench`, then `fits` and their `plausibility`.
- `hil water-test` is `water/`, and `hil models` is `model_sheet`.

It may import `emulation` and the folders below that, but not `run`, `analysis`, `monitor` or `cli`.
"""
