"""Runs each bench_NAME module, or the NAMEs given, in a process of its own."""

import os
import platform
import subprocess
import sys
from pathlib import Path

known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"no benchmark is named {', '.join(unknown)}; choose from {', '.join(known)}")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
statuses = []
for name in sys.argv[1:] or known:
    print(f"\n## {name}\n", flush=True)
    statuses.append(subprocess.call([sys.executable, "-m", f"benchmarks.bench_{name}"]))
sys.exit(any(statuses))
