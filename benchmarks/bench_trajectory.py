"""The published optimal control problems against yapss, to 1e-5 in the cost, set-up included."""

import json
import math
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from benchmarks.measure import EXAMPLES, print_table
from ionctl import load_design
from optimal.trajectory.problem import Transcription
from optimal.trajectory.solve import optimise_trajectory

OPTIMA = {
    "orbit-raising": 1.5252777,
    "brachistochrone": math.sqrt(math.pi / 32.174),
    "bryson-denham": 4.0,
    "hypersensitive": 3.36206,
    "goddard": 18550.872,
}
# Each time, on either side, is the least of this many.
REPEATS = 5
HOW_TO_GET_THE_PEER = """\
yapss needs an older CasADi, and so an environment of its own. To compare with it, run:
    python -m venv yapss-env && yapss-env/bin/pip install yapss
    YAPSS_PYTHON=yapss-env/bin/python python -m benchmarks.bench_trajectory
"""


def ours(name: str, transcription: Transcription) -> tuple[float, float]:
    """Processor time, with building, refining and replaying; and the cost's relative error."""
    design: Any = load_design(EXAMPLES / f"{name}.toml")
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        cost = optimise_trajectory(design.problem(), transcription).cost
        times.append(time.process_time() - began)
    return min(times), abs(abs(cost) / OPTIMA[name] - 1)


def peer() -> dict[str, Any]:
    if not (python := os.environ.get("YAPSS_PYTHON")):
        print(HOW_TO_GET_THE_PEER)
        return {}
    script = str(Path(__file__).with_name("yapss_peer.py"))
    command = [python, script, json.dumps(OPTIMA), str(REPEATS)]
    # Idle threads would spin, and count against the peer's processor time.
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.run(command, capture_output=True, text=True, check=True, env=env).stdout
    return dict(json.loads(printed.splitlines()[-1]))


def main() -> None:
    theirs, rows = peer(), []
    for name in OPTIMA:
        seconds, error = ours(name, Transcription(starts=1, tolerance=1e-5))
        default = ours(name, Transcription())[0]
        row = [name, f"{seconds * 1e3:.0f} ms", f"{error:.0e}", f"{default * 1e3:.0f} ms"]
        if other := theirs.get(name):
            row += [f"{other['seconds'] * 1e3:.0f} ms", f"{other['error']:.0e}"]
            ratios = [f"{other[key] / seconds:.1f}" for key in ("seconds", "ladder")]
            row += ratios if other["error"] <= 1e-5 else ["yapss falls short"] * 2
        rows.append(row)
    header = ["Problem", "ionctl, one guess", "Error", "ionctl, defaults"]
    compared = ["yapss, best mesh", "Error", "Times as fast", "Counting its mesh search"]
    print_table(header + compared * bool(theirs), rows)


if __name__ == "__main__":
    main()
