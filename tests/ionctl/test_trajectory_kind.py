import math

import numpy as np
import pytest
import scipy.integrate

from ionctl import load_design, read_result, run_design

PUBLISHED = {
    "orbit-raising": -1.5252777,
    "brachistochrone": math.sqrt(math.pi / 32.174),
    "bryson-denham": 4.0,
    "hypersensitive": 3.36206,
    "goddard": -18550.872,
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optimum_is_reached_with_no_tuning(name, example_output):
    metrics = read_result(example_output(name)).metrics
    assert metrics["cost"] == pytest.approx(PUBLISHED[name], rel=1e-5)
    assert metrics["replay_error"] <= 1e-6


def test_two_thrusters_reproduces_appendix_b_and_owns_up_to_its_miss(example_output):
    folder = example_output("two-thrusters")
    result = read_result(folder)
    assert result.metrics["cost"] == pytest.approx(0.0415686, abs=5e-8)
    rows, state = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1), np.zeros(6)

    def rates(t, x, one, two):
        return [x[2], x[3], (one + two) * np.cos(x[4]), (one + two) * np.sin(x[4]), x[5], one - two]

    for thrusts in rows[:-1, 7:9]:
        state = scipy.integrate.solve_ivp(rates, (0, 1), state, args=thrusts, rtol=1e-10).y[:, -1]
    miss = np.linalg.norm(state - [10, 10, 0, 0, 0, 0])
    assert result.metrics["replay_miss"] == pytest.approx(miss, rel=1e-3)
    assert "reported and not enforced" in result.checks[0].detail


def test_end_may_be_a_moving_target(examples):
    changes = {"end.x": "1 + 2 * t"}
    time = run_design(load_design(examples["brachistochrone"], changes)).metrics["duration"]
    assert time == pytest.approx(math.sqrt(math.pi * (1 + 2 * time) / 32.174), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        ("start.z=0", 2, "start.z"),
        ("horizon.duration=3 kg", 2, "horizon.duration"),
        ("horizon.duration=-1", 2, "horizon.duration"),
        ("cost.running=w^2", 2, "cost.running"),
        ("cost.final=u", 2, "cost.final"),
        ('constraints.end=["u == 0"]', 2, "constraints.end"),
        ('constraints.path=["1 <= 2"]', 2, "constraints.path"),
        ("guess.u=x", 2, "guess.u"),
        ("transcription.intervals=1000000", 2, "transcription.intervals"),
        ('constraints.path=["abs(u)  <= 3"]', 3, "abs(u) <= 3"),
    ],
)
def test_bad_design_names_its_key(cli, examples, tmp_path, change, status, message):
    got, text = cli("run", examples["bryson-denham"], "--out", tmp_path / "out", "--set", change)
    assert got == status
    assert message in " ".join(text.split())
