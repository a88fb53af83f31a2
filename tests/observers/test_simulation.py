import numpy as np
import pytest

from benchmarks.estimation.scenarios import DROOP_DILUTION, DROOP_PAPER, DROOP_START, held, simulate
from observers import ModelError, Simulator, draw_plant, load_model, shipped_models

DROOP_DAYS = [2, 5, 7.5, 10, 16.5, 20, 33.5]
DROOP_REFERENCE = {
    "X": [1.617272, 26.510424, 28.016973, 25.226628, 28.850074, 41.832174, 40.270503],
    "Q": [6.403464, 1.903025, 1.800694, 3.787346, 3.463881, 2.390127, 2.482758],
    "S": [40.093855, 0.0, 0.0, 0.073935, 0.058448, 0.014776, 0.018070],
}


@pytest.mark.parametrize("integrator", ["ours", "scipy"])
def test_the_droop_chemostat_follows_the_reference_trajectory(integrator):
    plant = load_model("droop").with_values(parameters=DROOP_PAPER, initial=DROOP_START)
    times = np.array(sorted({*DROOP_DAYS, *DROOP_DILUTION}))
    inputs = {"D": held(DROOP_DILUTION, times)}
    if integrator == "ours":
        values = Simulator(plant, tolerance=1e-9).run(times, inputs=inputs).values
    else:
        values = simulate(plant, times, inputs)
    for name, expected in DROOP_REFERENCE.items():
        assert values[name][np.isin(times, DROOP_DAYS)] == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("name", shipped_models())
def test_our_integrator_agrees_with_scipy(name):
    plant, times = load_model(name), np.linspace(0, 20, 9)
    inputs = {
        n: np.where(times < 10, 0.0, 0.1)
        for n, u in plant.inputs.items()
        if u.role in ("dilution", "feed_flow")
    }
    ours = Simulator(plant).run(times, inputs=inputs).values
    for symbol, expected in simulate(plant, times, inputs).items():
        assert ours[symbol] == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("K_S", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_a_batch_with_a_sharp_end_converts_exactly_its_substrate(K_S, tolerance):
    model = load_model("monod-gas").with_values(
        parameters={"K_S": K_S, "Y": 0.05}, initial={"X": 0.02, "S": 20}
    )
    run = Simulator(model, ["Y", "mu_max"], sensitivities=True, tolerance=tolerance).run([0, 40, 1e4])
    assert run.values["X"][1:] == pytest.approx(1.02, rel=1e-3)
    final = {symbol: slopes[-1] for symbol, slopes in run.sensitivities["X"].items()}
    assert final == pytest.approx({"X": 1, "S": 0.05, "Y": 20, "mu_max": 0}, rel=0.02, abs=0.02)


def test_sensitivities_match_finite_differences():
    simulator = Simulator(load_model("monod-gas"), ["K_S", "D"], sensitivities=True, tolerance=1e-9)
    times, D = [0, 6, 12, 14, 20], np.array([0, 0.05, 0.2, 0.1, 0.3])

    def co2(X=0.02, K_S=2.0, D=D):
        return simulator.run(times, initial={"X": X}, parameters={"K_S": K_S}, inputs={"D": D})

    def slope(name, base, change):
        above, below = (co2(**{name: base + sign * change}).values["CO2"] for sign in (1, -1))
        return pytest.approx((above - below) / (2 * np.sum(change)), rel=1e-3, abs=1e-5)

    found = co2().sensitivities["CO2"]
    assert found["X"] == slope("X", 0.02, 1e-5)
    assert found["K_S"] == slope("K_S", 2.0, 1e-3)
    for column, change in enumerate(1e-4 * np.eye(len(times))):
        assert found["D"][:, column] == slope("D", D, change)


def test_a_run_that_explodes_raises_an_arithmetic_error():
    with pytest.raises(ArithmeticError):
        Simulator(load_model("droop")).run([0, 100], inputs={"D": -50})


def test_only_a_parameter_declared_to_vary_can_be_set():
    with pytest.raises(ModelError, match="k_Q"):
        Simulator(load_model("droop"), ["k_S"]).run([0, 1], parameters={"k_Q": 2})


def test_plants_are_drawn_from_all_over_the_intervals():
    model, rng = load_model("droop"), np.random.default_rng(0)
    drawn = [draw_plant(model, rng).parameters["mu_bar"].value for _ in range(100)]
    assert all(value.lower == value.upper for value in drawn)
    assert 1.6 <= min(v.mid for v in drawn) < 1.7 < 2.9 < max(v.mid for v in drawn) <= 3.0
