"""Runs each page's snippets in order, in one empty folder, and the example scripts."""

import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from ionctl import load_design

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([\w.-]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def shell(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"env": os.environ | {"PATH": path}, "capture_output": True, "text": True}
    done = subprocess.run(["sh", "-ec", script], **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    for language, name, code in BLOCK.findall(text):
        file = Path(name or f"snippet.{language}")
        file.write_text(code, "utf-8")
        if language == "toml" and "kind" in tomllib.loads(code):
            load_design(file)
        elif language == "python" and not name:
            namespace = runpy.run_path(str(file), namespace)
        elif language == "sh":
            shell(code)


def test_links_lead_somewhere():
    for page in PAGES:
        prose = BLOCK.sub("", page.read_text("utf-8"))
        for target in re.findall(r"\]\(([^)#\s]+\.\w+)(?:#[\w-]+)?\)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_references_match_the_code():
    for name, generate in runpy.run_path(str(ROOT / "docs/generate.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text("utf-8") == generate(), "run make docs"


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.name)
def test_example_script_runs(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(script.name).write_bytes(script.read_bytes())
    shell(f"python {'-m pytest' if script.name.startswith('test_') else ''} {script.name}")
