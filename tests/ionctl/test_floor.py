import csv

import cloudpickle
import pytest

from ionctl import load_design, read_result, run_design
from ionctl.study import no_progress, study_for
from plants import InputError

HEAD = 'kind = "waypoints"\n[plant]\nmodel = "double-integrator"\nmax_acceleration = 0.05\n'
SQUARE = "x,y,time,stop\n0,0.5,10,no\n0.5,0.5,10,yes\n0.5,0,10,no\n0,0,10,yes\n"
EUROPEAN = "Carré\n\nSTOP;Time (s);Y [cm];X\n0;10;50;0\nTRUE;10;50;0,5\n;;;\n;10;0;0,5\n1;10;0;0"


@pytest.fixture
def from_csv(tmp_path):
    def load(content):
        (tmp_path / "legs.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        (tmp_path / "plan.toml").write_text(HEAD + '[plan]\nstep = 0.1\nfile = "legs.csv"')
        return load_design(tmp_path / "plan.toml")

    return load


def test_square_example(example_output):
    metrics = read_result(example_output("square")).metrics
    assert (metrics["delta_v"], metrics["duration"]) == pytest.approx((0.4348865, 40), abs=5e-8)
    with (example_output("square") / "trajectory.csv").open() as file:
        rows = list(csv.DictReader(file))
    spent = sum(abs(float(row[f"a{i} [m/s^2]"])) * 0.1 for row in rows for i in "xy")
    assert spent == pytest.approx(0.4348865, abs=5e-8)


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        EUROPEAN.encode("utf-16"),
        "x,y,τ,δ\n0,0,0,1\n0,0.5,10,0\n0.5,0.5,10,1\n0.5,0,10,0\n0,0,10,1",
        "x,y,arrival,v_x,v_y\n0,0.5,10,,\n0.5,0.5,20,0,0\n0.5,0,0.5 min,,\n0,0,40,0,0",
    ],
)
def test_square_from_a_spreadsheet(from_csv, content):
    assert run_design(from_csv(content)).metrics["delta_v"] == pytest.approx(0.4348865, abs=5e-8)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,time\n0,0,0\n1,0,10\n1,1,20", "row 2, column 'time': .* 'leg_time' or 'arrival'"),
        ("x,y,time\n1,0,10\n1,1,0", "row 3, column 'time': each waypoint must come"),
        ("x,y,time\n1,0,10\n1,1,", "row 3, column 'time': give the leg's"),
        ("x,y,arrival\n1,0,10\n1,1,9", "row 3, column 'arrival'"),
        ("x,y,time,arrival\n1,0,10,10\n1,1,10,25", "add up to 20 s"),
        ("x,y,z,time\n1,0,1,10", "unknown column 'z'"),
        ("x,y,time\n1,,10", "row 2, column 'y': the cell is empty"),
    ],
)
def test_doubtful_spreadsheets_are_refused(from_csv, content, message):
    with pytest.raises(InputError, match=message):
        from_csv(content)


def test_own_plant_with_its_own_names(tmp_path):
    (tmp_path / "slew.toml").write_text(
        """kind = "waypoints"
        [plant]
        states = { angle = "rad", rate = "rad/s" }
        inputs = { torque = "N*m" }
        dynamics = { angle = "rate", rate = "torque / 2" }
        [bounds]
        torque = { min = -1, max = 1 }
        [plan]
        step = 0.5
        waypoints = [{ angle = "8 rad", time = 10, stop = true }]"""
    )
    result = run_design(load_design(tmp_path / "slew.toml"), tmp_path / "out")
    assert (result.metrics["delta_v"], result.units["delta_v"]) == (pytest.approx(4), "N*m*s")


def test_an_infeasible_plan_exits_with_its_remedy(cli, examples, tmp_path):
    change = "plan.waypoints.2.time=2 s"
    status, printed = cli("run", examples["square"], "--out", tmp_path / "out", "--set", change)
    assert status == 3
    assert all(words in " ".join(printed.split()) for words in ("waypoint 3", "4.473 s", "0.25 m"))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("square", {"plan.waypoints.0.stpo": True}, "did you mean 'stop'"),
        ("square", {"plan.waypoints.0.vxx": 1}, r"waypoints\[0\].vxx: .* did you mean 'vx'"),
        ("square", {"plan.waypoints.0.x": "1 s"}, r"waypoints\[0\].x: .* wrong dimension"),
        ("square", {"plant.dimensions": 3}, r"waypoints\[0\].z: give it too"),
        ("square", {"plan.step": "1 us"}, "plan.step makes"),
        ("square", {"plan.file": "legs.csv"}, "either waypoints or file"),
        ("square", {"plan.keep_out": [{"z": [0, 1]}]}, r"keep_out\[0\]: unknown state"),
        ("square", {"requirements.delta_v.max": "1 kg"}, "wrong dimension"),
        ("floor-spiral", {"spiral.end_radius": 0.3}, "spiral.end_radius must exceed"),
        ("floor-spiral", {"spiral.duration": "9 h"}, "spiral.duration .* limit of 20,000"),
        ("floor-spiral", {"sensor.period": "30 ms"}, "sensor.period must divide"),
        ("floor-spiral", {"bounds.y.max": "0.2 m"}, "bounds.y: .* off the floor"),
        ("floor-spiral", {"simulation.settling_time": 500}, "the flight lasts 120 s"),
        ("floor-spiral", {"truth.kinetic_friction": 1}, "truth.static_friction must"),
    ],
)
def test_bad_designs_name_the_key(examples, name, changes, message):
    with pytest.raises(InputError, match=message):
        load_design(examples[name], changes)


def test_floor_spiral_example(example_output):
    metrics = read_result(example_output("floor-spiral")).metrics
    assert metrics["tracking_error"] <= 0.01
    assert metrics["impulse"] <= 1.25 * metrics["impulse_pd"]
    assert 0.02 < metrics["tracking_error_pd"] < 0.05
    assert (metrics["dead_zone"], metrics["dead_zone_speed"]) == pytest.approx((0.025, 0.01))


def test_the_exported_reference_can_be_planned_again(example_output, from_csv):
    folder = example_output("floor-spiral")
    again = run_design(from_csv((folder / "waypoints.csv").read_bytes())).metrics
    assert again["duration"] == pytest.approx(120)
    assert again["delta_v"] == pytest.approx(read_result(folder).metrics["delta_v"], rel=0.01)


@pytest.mark.parametrize("method", ["lqr", "pd"])
def test_both_laws_pass_their_self_test_in_float(examples, tmp_path, self_test, method):
    changes = {"controller.method": method, "export.precision": "float"}
    design = load_design(examples["floor-spiral"], changes)
    study = study_for(design.kind)
    solution = cloudpickle.loads(cloudpickle.dumps(study.synthesise(design, no_progress)))
    for name, text in study.evaluate(design, solution, no_progress).evidence().files.items():
        if name.startswith("c/"):
            (tmp_path / name[2:]).write_text(text)
    assert self_test(tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("name", "changes", "failed"),
    [
        ("floor-spiral", {"truth.static_friction": "5 N"}, "Nonlinear flight"),
        ("floor-spiral", {"truth.slope": ["1 deg", 0]}, "Nonlinear flight"),
        ("floor-spiral", {"controller.method": "pd", "platform.inertia": 0.03}, "Linear stability"),
        ("floor-survey", {"controller.method": "pd", "plan.clearance": 0}, "Clearance as flown"),
    ],
)
def test_a_bad_flight_fails_its_check(examples, name, changes, failed):
    result = run_design(load_design(examples[name], changes))
    assert failed in [check.name for check in result.checks if not check.passed]
