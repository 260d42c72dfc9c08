import csv
import tomllib

import cloudpickle
import pytest

from ionctl import load_design, read_result, run_design
from ionctl.studies import staging
from ionctl.study import no_progress

approx = pytest.approx
DAY = 86400.0
# Table 4.2 with minimum performance, and Table 4.1: km/s, stages, kg, U, and diameters in m.
ASTEROIDS = {
    "2009 BD": (3.44, 10, 1.67, 0.70, 6.4, 14.3),
    "2006 RH120": (3.64, 10, 1.67, 0.70, 3.3, 7.5),
    "2000 SG344": (3.68, 10, 1.67, 0.70, 30.5, 68.2),
    "2011 UD21": (3.84, 10, 1.67, 0.70, 5.3, 11.9),
    "2010 UE51": (3.92, 11, 1.45, 0.50, 5.8, 13.0),
    "2010 VQ98": (3.92, 11, 1.45, 0.50, 6.1, 13.6),
    "1991 VG": (4.00, 11, 1.45, 0.50, 5.8, 13.0),
    "2008 EA9": (4.16, 11, 1.45, 0.50, 7.7, 17.1),
    "2007 UN12": (4.18, 11, 1.45, 0.50, 4.8, 10.8),
    "2008 UA202": (4.30, 11, 1.45, 0.50, 3.5, 7.8),
    "2011 MD": (4.98, 12, 1.23, 0.30, 6.7, 14.9),
    "2011 BL45": (5.06, 13, 1.01, 0.10, 10.6, 23.7),
}


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (2695.0, 7.553, 8, 1.8998, 1.898, 157.36)),
        ({"propulsion": {"preset": "ieps-minimum"}}, (2695.0, 7.553, 8, 1.8998, 1.898, 157.36)),
        ({"propulsion": {"preset": "ieps-target"}}, (2537.7, 1.046, 2, 1.3118, 1.178, 43.59)),
    ],
)
def test_table_3_2(examples, changes, expected):
    metrics = run_design(load_design(examples["escape-sizing"], changes)).metrics
    assert expected == (
        round(metrics["delta_v"], 1),
        round(metrics["stages_estimate"], 3),
        metrics["stages"],
        round(metrics["system_mass"], 4),
        round(metrics["system_volume"] * 1e3, 3),
        round(metrics["firing_time_estimate"] / DAY, 2),
    )
    assert metrics["payload_mass"] == approx(4 - metrics["system_mass"])
    assert metrics["firing_time_optimal"] < metrics["firing_time"] < metrics["firing_time_unstaged"]


def test_table_4_2(example_output):
    rows = rows_of(example_output("asteroids") / "targets.csv")
    assert [row.pop("name") for row in rows] == list(ASTEROIDS)
    for text, expected in zip(rows, ASTEROIDS.values(), strict=True):
        row = {key: float(cell) for key, cell in text.items()}

        def stack(case, row=row):
            mass, volume = row[f"{case}payload_mass [kg]"], row[f"{case}payload_volume [m^3]"]
            return row[f"{case}stages"], round(mass, 2), round(volume * 1e3, 2)

        assert (round(row["delta_v [m/s]"] / 1e3, 2), *stack("")) == expected[:4]
        assert stack("ieps-target ") == (2, 2.69, 1.82)
        assert (row["diameter_min [m]"], row["diameter_max [m]"]) == approx(expected[4:], abs=0.051)


def test_timing_of_the_thesis(examples):
    design = tomllib.loads(examples["escape-sizing"].read_text())
    del design["propulsion"]["specific_impulse"]
    changes = {"propulsion": design["propulsion"], "mission": {"delta_v": "2 km/s"}}
    metrics = run_design(load_design(examples["escape-sizing"], changes)).metrics
    assert metrics["stages"] == 7
    assert metrics["firing_time"] / 3600 == approx(3225.727, abs=5e-4)
    assert metrics["firing_time_optimal"] / 3600 == approx(3177.326, abs=5e-4)


def test_degraded_example_reports_the_figures_of_the_thesis(example_output):
    metrics = read_result(example_output("degraded-stage")).metrics
    assert metrics["hold_time_estimate"] / 3600 == approx(342.41, abs=0.01)
    assert metrics["success_if_ejected"] == approx(0.729, abs=1.5e-3)


def test_a_stack_that_misses_the_chosen_probability_is_pointed_out(examples, tmp_path):
    # Eight stages have half a stage in hand, and their lifetimes' sum varies by 7%.
    risk = {"lifetime_deviation": "100 h", "success_probability": 0.99, "samples": 10_000}
    for stages, short in ((8, True), (9, False)):
        design = load_design(examples["escape-sizing"], {"risk": risk, "propulsion.stages": stages})
        run_design(design, tmp_path / "out")
        assert ("Set propulsion.stages to 9" in (tmp_path / "out/report.html").read_text()) == short


def test_inline_targets_mark_those_out_of_reach_and_stay_text(examples, tmp_path):
    rows = [
        {"name": "=1+1 <b>", "delta_v": "1 km/s", "magnitude": 20, "albedo": 0.25},
        {"name": "bulky", "delta_v": "5 km/s"},
        {"name": "far", "delta_v": "30 km/s"},
    ]
    design = load_design(examples["escape-sizing"], {"targets.rows": rows})
    metrics = run_design(design, tmp_path / "out").metrics
    assert metrics["targets_out_of_reach"] == 2
    assert metrics["delta_v"] == approx(3695.0, abs=0.05)
    written = rows_of(tmp_path / "out" / "targets.csv")
    assert [row["reached"] for row in written] == ["1", "0", "0"]
    assert written[0]["name"] == "'=1+1 <b>"
    assert float(written[0]["diameter_max [m]"]) == approx(265.8)
    assert "1 <b>" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_solution_survives_pickling(examples):
    design = load_design(examples["degraded-stage"], {"risk.samples": 10_000})
    solution = staging.synthesise(design, no_progress)
    copy = cloudpickle.loads(cloudpickle.dumps(solution))
    outcomes = [staging.evaluate(design, one, no_progress) for one in (solution, copy)]
    assert outcomes[0].metrics == outcomes[1].metrics


@pytest.mark.parametrize(
    ("example", "setting", "status", "words"),
    [
        ("escape-sizing", "mission.extra_delta_v=20 km/s", 3, "holds 17 stages"),
        ("escape-sizing", "propulsion.stages=30", 3, "holds 17 of these stages"),
        ("escape-sizing", "propulsion.stages=3", 3, "give at most"),
        ("escape-sizing", "spacecraft.mass=300 g", 3, "holds no stage"),
        ("escape-sizing", "spacecraft.volume=1 U", 1, "Fit"),
        ("escape-sizing", "mission.delta_v=2 km/s", 2, "not delta_v and escape_from"),
        ("escape-sizing", "mission.escape_from=500 km", 2, "mission.escape_from"),
        ("escape-sizing", "mission.inclination_change=5", 2, "radians"),
        ("escape-sizing", "geometry.tanks=20", 2, "geometry.base_area"),
        ("escape-sizing", "targets.file=absent.csv", 2, "absent.csv"),
        ("degraded-stage", "degraded.stage=6", 2, "degraded.stage"),
        ("degraded-stage", "degraded.after=900 h", 2, "degraded.after"),
        ("degraded-stage", "degraded.thrust_share=75", 2, "degraded.thrust_share"),
        ("degraded-stage", "risk.success_probability=99.9", 2, "risk.success_probability"),
        ("degraded-stage", "risk.samples=100", 2, "risk.samples"),
        ("degraded-stage", "risk.samples=1000000000", 2, "limit"),
    ],
)
def test_refusals(cli, examples, tmp_path, example, setting, status, words):
    code, text = cli("run", examples[example], "--out", tmp_path / "out", "--set", setting)
    assert code == status, text
    assert words in text
