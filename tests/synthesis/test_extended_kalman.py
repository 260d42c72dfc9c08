import casadi as ca
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from plants import InputError, Law, Plant, simulate
from synthesis.export.c import write_c
from synthesis.extended_kalman import ExtendedKalmanFilter

CART = Plant.from_equations(
    ["x", "v"], ["u"], lambda s: {"x": s.v, "v": s.u}, outputs=lambda s: {"y": s.x}
)
PENDULUM = Plant.from_equations(
    ["a", "w"],
    ["u"],
    lambda s: {"a": s.w, "w": -s.g * ca.sin(s.a) + s.u},
    outputs=lambda s: {"side": ca.sin(s.a)},
    parameters=["g"],
    defaults={"g": 9.81},
)
DAMPER = Law.from_equations(["w"], ["u"], lambda s: {"u": -0.3 * s.w}, sample_time=0.05)
DEVIATIONS = {"a": 0.03, "w": 0.03, "g": 0.1}


def pendulum_law():
    estimator = ExtendedKalmanFilter(PENDULUM, {"side": 0.01}, {"a": 0.8}, DEVIATIONS)
    return estimator, estimator.with_law(DAMPER)


def test_on_a_linear_plant_it_settles_to_the_riccati_solution():
    h, density, noise = 0.5, 0.3, 0.2
    estimator = ExtendedKalmanFilter(CART, {"y": noise}, None, {"x": 5, "v": 5}, {"v": density})
    settled = estimator.run(h * np.arange(200), np.zeros(200)).covariances[-1]
    A, C = np.array([[1, h], [0, 1]]), np.array([[1.0, 0]])
    W = density * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
    before = scipy.linalg.solve_discrete_are(A.T, C.T, W, [[noise**2]])
    after = np.linalg.inv(np.linalg.inv(before) + C.T @ C / noise**2)
    np.testing.assert_allclose(settled, after, rtol=1e-9)


def test_a_discrete_constant_is_estimated_by_its_mean_across_a_wrap():
    plant = Plant.from_equations(["a"], [], lambda s: {"a": s.a}, sample_time=1.0)
    readings = np.pi + 0.1 * np.random.default_rng(0).standard_normal(50)
    estimator = ExtendedKalmanFilter(plant, {"a": 0.1}, {"a": 3}, {"a": 1e4}, angles=["a"])
    found = estimator.run(np.arange(50), np.angle(np.exp(1j * readings)))
    assert found["a"][-1] == pytest.approx(readings.mean(), rel=1e-9)
    assert found.deviation("a")[-1] == pytest.approx(0.1 / 50**0.5, rel=1e-6)


def test_in_the_loop_it_is_consistent_over_seeds():
    (estimator, law), seeds, errors = pendulum_law(), 40, []
    for seed in range(seeds):
        a, w, g = np.random.default_rng(1000 + seed).normal([0.8, 0, 9.81], [*DEVIATIONS.values()])
        flight = simulate(
            PENDULUM, law, [a, w], 3, external={"g": g}, noise={"side": 0.01}, seed=seed
        )
        truth = {name: flight[name][:-1] for name in DEVIATIONS}
        errors.append(estimator.history(flight.time, flight.memory).normalised_errors(truth)[-1])
    least, most = scipy.stats.chi2.interval(0.99, 3 * seeds)
    assert least < sum(errors) < most


def test_it_is_exported_with_its_law(tmp_path, self_test):
    law = pendulum_law()[1]
    write_c(law, tmp_path, flight=simulate(PENDULUM, law, [0.8, 0], 2, noise={"side": 0.01}))
    assert self_test(tmp_path).returncode == 0
    assert "IONCTL_MEM_ESTIMATE_G" in (tmp_path / "ionctl.h").read_text()


@pytest.mark.parametrize(
    ("sensors", "deviations", "message"),
    [
        ({"z": 1}, {}, "output to measure 'z'"),
        ({"y": 0}, {}, "noise on y"),
        ({"y": 1}, {"q": 1}, "'q'"),
    ],
)
def test_bad_filters_are_refused(sensors, deviations, message):
    with pytest.raises(InputError, match=message):
        ExtendedKalmanFilter(CART, sensors, None, deviations)
