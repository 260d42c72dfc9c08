import csv
import math

import pytest

from ionctl import load_design, read_result, run_design
from synthesis import read_table

QUICK = {"orbit.start_radius": "20000 km", "propulsion.thrust": "6.4 mN", "requirements": {}}


def test_demo_meets_its_figures(example_output):
    folder = example_output("leo-geo")
    metrics = read_result(folder).metrics
    assert metrics["stages_used"] == pytest.approx(8.276, abs=5e-4)
    assert math.degrees(metrics["phasing"]) == pytest.approx(130.523, abs=5e-4)
    assert metrics["final_miss"] < 1
    assert metrics["peak_thrust"] <= 0.64e-3
    assert read_table(folder / "gains.mat")["K"].shape[:2] == (2, 4)
    with (folder / "trajectory.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["r [m]"]) == pytest.approx(42164e3, abs=1)


def test_truth_reaches_the_flight(examples):
    truth = {"moon": True, "sun": True, "thrust_error": "2 %", "misalignment": "1 deg"}
    result = run_design(load_design(examples["leo-geo"], QUICK | {"truth": truth}))
    assert result.passed
    assert 50 < result.metrics["final_miss"] < 3000


def test_two_point_schedule_exports_two_points(examples, tmp_path):
    design = load_design(examples["leo-geo"], QUICK | {"controller.schedule": "two-point"})
    assert run_design(design, tmp_path / "out").passed
    assert read_table(tmp_path / "out/gains.json").axes[0].values.tolist() == [2e7, 42164e3]


def test_diverging_flight_stops_is_plotted_and_exits_1(cli, examples, tmp_path):
    status, text = cli(
        "run", examples["leo-geo"], "--out", tmp_path / "out", "--set", "weights.R=1"
    )
    assert status == 1
    assert "diverged" in text
    assert '"value": "inf"' in (tmp_path / "out/result.json").read_text()
    assert (tmp_path / "out/report.html").read_text().count("<img") >= 4


@pytest.mark.parametrize(
    ("R", "orbits", "passed"), [(1e-4, 3, False), (0.1, 1, False), (30, 0, True)]
)
def test_flight_that_ends_early_is_judged_by_where_it_is_going(examples, R, orbits, passed):
    short = {"orbit.start_radius": "41800 km", "weights.R": R, "guidance.settle_orbits": orbits}
    result = run_design(load_design(examples["leo-geo"], short | {"requirements": {}}))
    assert math.isfinite(result.metrics["final_miss"])
    assert result.passed == passed


def test_float_export_cannot_claim_a_miss_under_its_resolution(examples):
    result = run_design(load_design(examples["leo-geo"], QUICK | {"export.precision": "float"}))
    assert result.passed
    assert 0.05 < result.metrics["final_miss"] < 20
