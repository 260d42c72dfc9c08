"""A campaign's rate with one worker and with two, and its memory as it grows."""

import math
import tempfile
import time
from collections.abc import Callable

from benchmarks.measure import EXAMPLES, print_table, run_python
from ionctl import load_design, run_design

CAMPAIGN = EXAMPLES / "leo-geo-campaign.toml"
SAMPLES = 80
QUICK = ["orbit.start_radius=30000 km", "propulsion.thrust=6.4 mN", "requirements={}"]


def sampling_time(jobs: int) -> float:
    """From the first sample's dispatch to the last one's result, the workers' start included."""
    stamps = {}

    def progress(stage: str) -> Callable[[float], None]:
        stamps[stage] = [time.perf_counter()]
        return lambda share: stamps[stage].append(time.perf_counter())

    run_design(load_design(CAMPAIGN, {"campaign.samples": SAMPLES}), jobs=jobs, progress=progress)
    running = stamps[f"Running {SAMPLES} samples"]
    return running[-1] - running[0]


def peak_memory(samples: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        settings = ["--set", *QUICK, f"campaign.samples={samples}"]
        return run_python("-m", "ionctl", "run", CAMPAIGN, "--out", f"{folder}/out", *settings)[1]


def main() -> None:
    # Memory first: a child's peak counts what its parent held when it was started.
    peaks = {samples: peak_memory(samples) for samples in (100, 1000)}
    rows = [[f"{n:,}", f"{peak:.0f} MB", f"{peak / peaks[100]:.2f}"] for n, peak in peaks.items()]
    print_table(["Samples of a short transfer", "Peak memory", "Ratio"], rows)
    times = {jobs: sampling_time(jobs) for jobs in (1, 2)}
    rows = [[jobs, f"{t / SAMPLES:.2f} s", f"{times[1] / t:.2f}"] for jobs, t in times.items()]
    print_table(["Workers", "Time per LEO to GEO sample", "Rate"], rows)
    hours = math.ceil(1e6 * times[1] / SAMPLES / 3600)
    print(f"Estimate for a million such samples: {hours} core-hours.")


if __name__ == "__main__":
    main()
