import random
from contextlib import closing

import pytest

from hil.errors import HilError
from hil.record import envelopes
from hil.record.envelopes import CONTROLLER
from hil.record.history import History, reading
from hil.record.schema import connect
from tests.hil.monitor.runs import add_cycle, add_estimate, add_event, make_run

CYCLES, OUTAGE_AT, OUTAGE_S = 5000, 3003, 2000.0
TIMES = [cycle + (OUTAGE_S if cycle >= OUTAGE_AT else 0.0) for cycle in range(CYCLES)]


@pytest.fixture
def log(tmp_path):
    with closing(connect(tmp_path / "log.sqlite", write=True)) as connection:
        yield connection


def fill(log, every=100):
    noise = random.Random(0)
    values = [None if cycle % 97 == 0 else noise.gauss() for cycle in range(CYCLES)]
    for cycle, value in enumerate(values):
        add_cycle(log, cycle, TIMES[cycle], {"X": value})
        if cycle % every == 0:
            envelopes.extend(log)
    return values


def stored(log):
    return log.execute("SELECT * FROM envelopes ORDER BY source, size, last_cycle").fetchall()


@pytest.mark.parametrize("every", [100, 10**6], ids=["with envelopes", "without"])
def test_each_piece_has_the_exact_range_of_the_readings_under_it(log, every):
    values, choose = fill(log, every), random.Random(1)
    for start_s, end_s in [(0, TIMES[-1]), *(sorted(choose.sample(range(7000), 2)) for _ in range(8))]:
        resolution_s = (end_s - start_s) / 20
        pieces = History(log).envelopes(CONTROLLER, start_s, end_s, resolution_s)
        under = [
            [c for c, t in enumerate(TIMES) if p.start_s <= t <= p.end_s]
            for p in pieces[:: len(pieces) // 40 + 1]
        ]
        for piece, cycles in zip(pieces[:: len(pieces) // 40 + 1], under, strict=True):
            good = [values[cycle] for cycle in cycles if values[cycle] is not None]
            assert tuple(piece.ranges.get("sensor.X", ())) == ((min(good), max(good)) if good else ())
        assert all(piece.end_s - piece.start_s <= resolution_s for piece in pieces)
        times = set(TIMES)
        covered = [t for p in pieces for t in range(int(p.start_s), int(p.end_s) + 1) if t in times]
        assert [t for t in covered if start_s <= t <= end_s] == [t for t in TIMES if start_s <= t <= end_s]


def test_a_whole_run_takes_few_rows(log):
    fill(log)
    assert len(History(log).envelopes(CONTROLLER, 0, TIMES[-1], TIMES[-1] / 10)) < CYCLES / 30


def test_extending_in_steps_or_at_the_end_gives_the_same_and_is_safe_to_repeat(log):
    fill(log, every=7)
    envelopes.extend(log)
    in_steps = stored(log)
    log.execute("DELETE FROM envelopes")
    envelopes.extend(log)
    assert 0 < len(stored(log)) < len(in_steps) / 4  # one call does a bounded amount
    for _ in range(10):
        envelopes.extend(log)
    assert stored(log) == in_steps


@pytest.mark.parametrize("spacing", [1, 37])
def test_a_rewind_replaces_the_envelopes_of_the_estimates(log, spacing):
    def estimate(first, value):
        for cycle in range(first, 1000, spacing):
            add_estimate(log, "ekf", cycle, cycle, values={"S": value}, sd={"S": 0.5})

    def bands():
        return {
            (p.start_s >= 370, tuple(p.ranges["band.S"])) for p in History(log).envelopes("ekf", 0, 999, 300)
        }

    for cycle in range(1000):
        add_cycle(log, cycle, cycle, {})
    estimate(0, 5.0)
    envelopes.extend(log)
    assert bands() == {(False, (4, 6)), (True, (4, 6))}
    log.execute("UPDATE estimates SET superseded = 1 WHERE cycle >= 370")
    estimate(370, 2.0)
    for _ in range(2):
        assert {band for later, band in bands() if later} == {(1, 3)}
        envelopes.extend(log)


def test_lines_reach_the_edges_of_a_window_between_two_estimates(tmp_path):
    with reading(make_run(tmp_path).database) as history:
        pieces = history.envelopes("joint-mhe", 25_000, 26_000, 10)
    assert [piece.start_s for piece in pieces] == [21_600, 43_200]


def test_a_search_takes_words_in_any_order_and_case_and_no_wildcards(tmp_path):
    run = make_run(tmp_path)
    for message in ("Übergelaufen: Schaum", "100% sure", "it's; DROP TABLE events"):
        add_event(run, message)
    with reading(run.database) as history:
        for search, found in (
            ("schaum über", "Übergelaufen: Schaum"),
            ("%", "100% sure"),
            ("'", "it's; DROP TABLE events"),
        ):
            assert [event.message for event in history.latest_events(10, search).values()] == [found]


def test_a_damaged_log_is_an_error_and_no_traceback(tmp_path):
    (tmp_path / "log.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(HilError, match=r"log\.sqlite"), reading(tmp_path / "log.sqlite"):
        pass
