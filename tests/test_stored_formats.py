"""Files of format 1, which every release must read whole. Never regenerate them."""

import math
from pathlib import Path

import numpy as np
import pytest

from ionctl import load_design, read_result, run_design
from plants import Axis, Signal
from synthesis import read_table

STORED = Path(__file__).parent / "fixtures/format-1"


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".json", ".csv"])
def test_table_holds_the_closed_form(suffix):
    table = read_table(STORED / f"gains{suffix}")
    # K = [1, sqrt(2 m)] for these weights.
    np.testing.assert_allclose(table["K"], [[[1, 1], [2, 4]]], rtol=1e-14)
    assert table.axes == (Axis("mass", [2, 8], "kg"),)
    assert table.matrix("K").columns == (Signal("x", "m"), Signal("v", "m/s"))
    assert table.sample_time is None


def test_result_reads_whole():
    result = read_result(STORED / "result.json")
    assert (result.kind, result.title, result.passed) == ("lqr", "A cart of two masses", True)
    assert (result.metrics["gain_margin"], result.units["gain_margin"]) == (math.inf, "dB")
    assert [(item.min, item.max) for item in result.requirements] == [(6, None)] * 2
    assert result.design["schedule"]["mass"]["values"] == [2, 8]
    assert len(result.checks) == 2


def test_design_still_runs_and_keeps_its_metrics():
    result = run_design(load_design(STORED / "design.toml"))
    assert result.passed
    assert result.metrics.keys() >= read_result(STORED).metrics.keys()
