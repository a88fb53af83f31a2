import math
from contextlib import closing

import pytest

from hil.experiment.load import load_experiment
from hil.record import lock
from hil.record.forecast import Forecaster, read_forecasts
from hil.record.schema import connect
from tests.hil.monitor.piloting import piloted, watching
from tests.hil.monitor.runs import DAY, make_manifest, make_run, make_status


@pytest.fixture
def run(tmp_path):
    """Its profile has just gone from 0.5 /d to 1 /d. Its culture is not growing."""
    run = make_run(tmp_path, requested_dilution=1.0)
    run.write_manifest(make_manifest(plan=[(0, 0.5), (4 * DAY, 0.5), (4 * DAY, 1.0), (10 * DAY, 1.0)]))
    with closing(connect(run.database, write=True)) as log, log:
        log.execute("""UPDATE cycles SET inputs = '{"D": 0.5}'""")
    estimates = make_status()["estimates"]
    estimates["joint-mhe"] |= {"time_s": 4 * DAY, "values": {"X": 40.0, "Q": 4.0, "S": 1.0, "mu_bar": 0.0}}
    with lock.hold(run.lock_file):
        Forecaster(run, load_experiment("droop-chemostat")).update(estimates)
        yield run


def test_a_culture_that_does_not_grow_is_forecast_to_wash_out_at_the_planned_rate(run):
    forecasts = read_forecasts(run, run.status())
    assert list(forecasts) == ["joint-mhe"]  # the other observer lacks states
    washout = [40 * math.exp(4 - time_s / DAY) for time_s in forecasts["joint-mhe"]["times_s"]]
    assert forecasts["joint-mhe"]["values"]["X"] == pytest.approx(washout, rel=1e-3)


@piloted
async def test_a_forecast_is_drawn_until_a_pause_overtakes_it(run):
    async with watching(run) as operator:
        await operator.sees("forecast")
        run.write_status(make_status(state="paused"))
        await operator.sees("PAUSED", "truth", without=["forecast"])
