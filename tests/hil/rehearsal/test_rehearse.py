"""`hil rehearse`, on a chemostat of 1 L that is fed 10 mL a minute."""

import re

import pytest

from tests.hil.control.harness import write_experiment

WEIGHED = {
    "vessel": {"sensor": "W"},
    "buses": {"scales": {"port": "COM2"}},
    "devices": {"balance": {"driver": "mettler-sics", "bus": "scales"}},
    "sensors": {"W": {"source": "balance.weight"}},
}


@pytest.fixture
def rehearse(hil, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")

    def run(*changes, options=("--for", "15 min")):
        result = hil("rehearse", write_experiment(tmp_path, *changes), "--jobs", "1", *options)
        result.rows = {
            row[0]: row[1:] for row in (re.split(r"\s{3,}", x.strip()) for x in result.out.splitlines())
        }
        return result

    return run


def test_an_overflow_that_nothing_sees_is_shown_with_its_remedy(rehearse, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.alerts.heartbeat.Heartbeat", None)
    monkeypatch.setenv("HIL_HEARTBEAT", "http://127.0.0.1:9/")
    batch_first = {"profile": [{"hold": "0 /h", "for": "30 min"}, {"hold": "0.6 /h"}]}
    result = rehearse(batch_first, {"notify": {"heartbeat_env": "HIL_HEARTBEAT"}})
    effect, alarm = result.rows["harvest: line blocked"]
    assert re.fullmatch(r"OVERFILLS to 1\.1[45]\d* L", effect)  # 15 doses that stay in
    assert alarm.startswith("NONE")
    assert f"{alarm[5:]} Put a balance under the vessel" in result.out
    assert 'in the step "hold 0.6 /h"' in result.out
    assert [path.name for path in tmp_path.iterdir()] == ["experiment.toml"]


def test_with_a_balance_no_accident_passes_a_limit(rehearse):
    result = rehearse(WEIGHED)
    assert result.rows["harvest: line blocked"][1].startswith("after")
    assert "W: sticks" in result.rows
    assert "and 0 passed a limit" in result.out


def test_a_pump_that_does_not_run_in_the_period_is_not_called_safe(rehearse):
    result = rehearse({"profile": [{"hold": "0 /h"}]}, options=("--at", "6 min", "--for", "3 min"))
    assert result.rows["feed: line blocked"][0] == "not used in this period"


@pytest.mark.parametrize(
    ("options", "complaint"), [(("--at", "2 h"), "--at: the run is over"), (("--for", "1 s"), "--for: ")]
)
def test_a_period_that_cannot_be_rehearsed_is_refused(rehearse, options, complaint):
    result = rehearse({"profile": [{"hold": "0.6 /h", "for": "5 min"}]}, options=options)
    assert (result.status, complaint in result.err) == (2, True)
