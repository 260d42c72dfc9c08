import os
import re
import shutil
import subprocess

import pytest

from ionctl import load_design, run_design

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
OFFLINE = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
PROBE = """<script>onload = () => document.body.dataset.seen = [
    document.querySelector("#verdict").innerText.split(":")[0],
    [...document.images].filter(image => image.naturalWidth > 500).length,
    document.documentElement.scrollWidth <= innerWidth,
    performance.getEntriesByType("resource").length]</script>"""


@pytest.mark.skipif(not BROWSER, reason="no Chromium or Chrome is on the PATH")
@pytest.mark.parametrize("width", [500, 1300])
def test_report_opens_whole_in_a_browser(example_output, tmp_path, width):
    html = (example_output("leo-geo") / "report.html").read_text("utf-8")
    page = tmp_path / "report.html"
    page.write_text(html.replace("</body>", f"{PROBE}</body>"), "utf-8")
    flags = [
        *OFFLINE.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--window-size={width},900",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    dom = subprocess.check_output(
        [BROWSER, *flags, "--dump-dom", page.as_uri()], text=True, timeout=180
    )
    assert re.search('data-seen="(.*?)"', dom)[1] == f"Passed,{html.count('<img')},true,0"


def test_titles_and_names_stay_text(examples, tmp_path, self_test):
    changes = {
        "title": "<b>bold</b> */ ??/ \\",
        "plant.states": ["=1+1", "<i>$\\frac$"],
        "controller.sample_time": 0.1,
        "simulation.duration": 1,
    }
    run_design(load_design(examples["own-plant-lqr"], changes), tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "&lt;b&gt;bold" in page
    assert "<i>" not in page
    assert ",'=1+1," in (tmp_path / "out/trajectory.csv").read_text()
    assert self_test(tmp_path / "out/c").returncode == 0
