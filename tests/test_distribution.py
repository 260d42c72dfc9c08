import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = ["ionctl", "optimal", "plants", "synthesis"]


def test_wheel_holds_everything_and_runs_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    for folder, place in [*((name, site) for name in PACKAGES), ("examples", site / "ionctl")]:
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                assert (place / path.relative_to(ROOT)).exists()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    where = subprocess.check_output(
        [sys.executable, "-c", "import ionctl; print(ionctl)"], **options
    )
    assert str(site) in where
    for command in ("new own-plant-lqr", "run own-plant-lqr.toml"):
        subprocess.check_output([sys.executable, "-m", "ionctl", *command.split()], **options)
    assert (tmp_path / "out/own-plant-lqr/c/selftest.c").exists()
