"""The observers' place in the log."""

from contextlib import closing

from hil.record import estimator, schema
from tests.hil.analysis.cultures import culture


def test_an_observer_that_is_new_to_a_run_keeps_none_of_the_others_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr(estimator, "_BATCH_CYCLES", 4)
    monkeypatch.setattr(estimator, "_SAMPLES_PER_SNAPSHOT", 2)
    with culture(tmp_path) as run, closing(schema.connect(run.run.database, write=True)) as log:
        run.step(13)
        run.controller.commit(at_once=True)
        estimator.Estimator(log, run.experiment, ["ekf"]).catch_up()
        meanwhile = []
        at_last = estimator.Estimator(log, run.experiment, ["joint-mhe", "ekf"]).catch_up(meanwhile.append)
    assert meanwhile == 3 * [{"ekf": at_last["ekf"]}]
    assert at_last["joint-mhe"]["time_s"] == at_last["ekf"]["time_s"] == 720
