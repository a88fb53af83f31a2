"""A run's life: `start`, `stop` and `resume`.

The `scheduler` keeps time, the `controller` commits and sends what `control` decides, and the `supervisor`
looks after the observers' `worker`. Only `assembly` chooses between a real PC and an `emulated` one. It may
import any folder of `hil` but `cli`, `monitor` and `rehearsal`.
"""
