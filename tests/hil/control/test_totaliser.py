import pytest

from hil.bench.messages import Rested
from hil.control.volume.totaliser import Intent, LatestDose, Totaliser
from hil.record.entries import DoseRecord


@pytest.mark.parametrize(("ml_min", "most_ml"), [(3, 4), (6, 4), (12, 7)])
def test_a_speed_that_may_have_replaced_another_is_not_counted_on_top_of_it(ml_min, most_ml):
    pump = Totaliser(dose=LatestDose(DoseRecord(0, "feed", 0, 0, 1, 6, "confirmed"), endless=True, seen_s=10))
    pump.intent = Intent(DoseRecord(1, "feed", 10, 10, ml_min / 6, ml_min), 1.0, 0.0, None, endless=True)
    pump.orphan()
    pump.count(30)
    rows = pump.rested(Rested("feed", 40))
    assert [(row.outcome, row.delivered_ml) for row in rows] == [("confirmed", 1), ("uncertain", most_ml - 1)]
    assert pump.total_ml == most_ml
