"""Assert margins in your own test suite. Run this file with pytest."""

import control
import pytest

from plants import Axis, Plant
from synthesis import assert_margins, loop_margins, schedule_lqr, table_margins

CART = Plant.from_equations(
    ["x", "v"], ["force"], lambda s: {"x": s.v, "v": s.force / s.mass}, parameters=["mass"]
)


@pytest.fixture
def table():
    # In a real suite, read the table that flies: synthesis.read_table("gains.mat").
    return schedule_lqr(CART, [Axis("mass", [2, 3, 4], "kg")], 1, 100, sample_time=0.5).table


def test_table_keeps_its_margins_between_its_points(table):
    assert_margins(table_margins(CART, table), disk_gain_db=6, disk_phase_deg=30, delay=0.5)


def test_python_control_loop():
    s = control.tf("s")
    assert_margins(loop_margins(1 / s**2, (s + 0.1) / (s / 10 + 1)), gain_db=6, phase_deg=45)
