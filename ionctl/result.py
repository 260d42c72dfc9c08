"""A run's verdict, and result.json."""

import json
import math
import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from ionctl import __version__
from ionctl.study import Check
from plants.errors import InputError
from synthesis.files.text import read_text

FORMAT = 1
LIBRARIES = ("casadi", "clarabel", "control", "cvxpy", "numpy", "scipy", "slycot")


@dataclass(frozen=True)
class Requirement:
    """Limits on a metric, in SI. `value` is None if the run did not produce that metric."""

    metric: str
    min: float | None
    max: float | None
    value: float | None
    unit: str

    @property
    def passed(self) -> bool:
        return (
            self.value is not None
            and (self.min is None or self.value >= self.min)
            and (self.max is None or self.value <= self.max)
        )


@dataclass(frozen=True)
class Result:
    """What result.json holds. Metrics are SI, with gain margins in dB."""

    kind: str
    title: str
    metrics: Mapping[str, float]
    units: Mapping[str, str]
    requirements: tuple[Requirement, ...]
    checks: tuple[Check, ...]
    design: Mapping[str, Any]
    versions: Mapping[str, str]

    @property
    def passed(self) -> bool:
        return all(c.passed for c in self.checks) and all(r.passed for r in self.requirements)

    @property
    def verdict(self) -> str:
        failed = [f"{check.name}: {check.detail}" for check in self.checks if not check.passed]
        missed = [item.metric for item in self.requirements if not item.passed]
        if failed or missed:
            return " ".join(["Failed.", *failed, *[f"Missed: {', '.join(missed)}."][: len(missed)]])
        if self.requirements:
            return "Passed: all requirements met, and all checks passed."
        return "Passed: all checks passed. No requirements were set."


def library_versions() -> dict[str, str]:
    versions = {"ionctl": __version__, "python": platform.python_version()}
    for name in LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def result_json(result: Result, files: list[str]) -> str:
    content = {
        "format": FORMAT,
        "kind": result.kind,
        "title": result.title,
        "passed": result.passed,
        "metrics": {n: {"value": v, "unit": result.units[n]} for n, v in result.metrics.items()},
        "requirements": [asdict(item) | {"passed": item.passed} for item in result.requirements],
        "checks": [asdict(check) | {"passed": bool(check.passed)} for check in result.checks],
        "design": result.design,
        "versions": result.versions,
        "files": files,
    }
    return json.dumps(_strict(content), indent=2, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def read_result(path: str | Path) -> Result:
    """Read a result.json, or the one in a folder."""
    path = Path(path, "result.json") if Path(path).is_dir() else Path(path)
    text = read_text(path)
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise InputError(f"{path} has result format {content['format']}; upgrade ionctl")
        return Result(
            content["kind"],
            content["title"],
            {name: float(metric["value"]) for name, metric in content["metrics"].items()},
            {name: metric["unit"] for name, metric in content["metrics"].items()},
            tuple(map(_requirement, content["requirements"])),
            tuple(Check(**check) for check in content["checks"]),
            content["design"],
            content["versions"],
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a whole ionctl result ({error}); run again") from None


def _requirement(stored: Mapping[str, Any]) -> Requirement:
    value = None if stored["value"] is None else float(stored["value"])
    return Requirement(stored["metric"], stored["min"], stored["max"], value, stored["unit"])
