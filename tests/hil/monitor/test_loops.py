from hil.monitor.plain import describe
from tests.hil.monitor.piloting import controlled, piloted, watching
from tests.hil.monitor.runs import make_manifest, make_run, make_status


def output(value, unit, set_by="loop"):
    return {"value": value, "unit": unit, "on": value is not None, "set_by": set_by, "detail": ""}


def loop(variable, value, set_point, mode, *outputs):
    return {"variable": variable, "value": value, "set_point": set_point, "mode": mode, "outputs": outputs}


REACTOR = {
    "loops": {"pH": loop("pH", 6.96, 7, "auto", "base"), "DO": loop("DO", 12.5, 30, "held", "stirrer")},
    "outputs": {"stirrer": output(700, "rpm", "operator"), "lamp": output(None, "%", "profile")},
    "pumps": {"base": {"rate_ml_min": 0, "total_ml": 12.34, "protection": "finite dose"}},
    "volume_doubt_ml": 44,
}


@piloted
async def test_each_loop_is_legible_at_80_by_24_and_can_be_overridden(tmp_path):
    run = make_run(tmp_path / "r1", **REACTOR)
    with controlled(run) as received:
        async with watching(run, size=(80, 24)) as operator:
            await operator.sees(
                "6.96 → 7", "base 12.3 mL", "▲ held", "stirrer 700 rpm (operator)", "lamp off"
            )
            await operator.press("o")
            await operator.choose("The loop pH")
            await operator.sees("manual or auto")
            await operator.enter("6.8")
            await operator.sees("Set pH to 6.8?")
            await operator.press("y")
            await operator.sees("set is done")
    assert received == [("set", {"name": "pH", "value": "6.8"})]


def test_without_a_controller_no_loop_or_output_is_vouched_for():
    assert "DO: 12.5 for 30, held; stirrer 700 rpm (operator)" in describe(
        make_status(**REACTOR), make_manifest()
    )
    dead = make_status(**REACTOR, alive=False, state="faulted", cause="the controller died")
    assert "DO: 12.5 for 30, off; stirrer ?" in describe(dead, make_manifest())
    assert "1.8 L +- 44 mL" in describe(dead, make_manifest())
