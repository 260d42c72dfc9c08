"""Load a design, run its study, judge the requirements, and write the output."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ionctl.design.fields import blame
from ionctl.design.load import read_toml, validate, with_values
from ionctl.design.tables import Design
from ionctl.output import replace_folder, require_replaceable
from ionctl.result import Requirement, Result, library_versions, result_json
from ionctl.study import KINDS, Evidence, Outcome, Progress, no_progress, study_for
from plants.errors import InputError
from plants.validate import require_known, suggestion


def load_design(path: str | Path, changes: Mapping[str, Any] | None = None) -> Design:
    """Read and check a design file without solving it. `changes` maps dotted keys to values."""
    data = with_values(read_toml(Path(path)), changes or {})
    if "kind" not in data:
        raise InputError(f"kind: this key is required at the top; {suggestion('', KINDS)}")
    with blame("kind"):
        study = study_for(str(data["kind"]))
    design = validate(study.DESIGN, data, Path(path).parent)
    requirements_of(design)
    study.check(design)
    return design


def run_design(
    design: Design, out: str | Path | None = None, *, progress: Progress = no_progress
) -> Result:
    """Run a loaded design. With `out`, also replace that folder with the report and exports."""
    if out is not None:
        require_replaceable(Path(out))
    study = study_for(design.kind)
    outcome = study.evaluate(design, study.synthesise(design, progress), progress)
    result = judge(design, outcome)
    if out is not None:
        progress("Writing the report")
        write_output(Path(out), result, outcome.evidence())
    return result


def requirements_of(design: Design) -> list[Requirement]:
    metrics, requirements = study_for(design.kind).METRICS, []
    for name, bound in design.requirements.items():
        with blame(f"requirements.{name}"):
            require_known("metric", [name], metrics)
            least, most = (
                v if math.isfinite(v) else None for v in bound.limits(metrics[name].unit)
            )
        requirements.append(Requirement(name, least, most, None, metrics[name].unit or ""))
    return requirements


def judge(design: Design, outcome: Outcome) -> Result:
    described = study_for(design.kind).METRICS
    metrics = {name: float(value) for name, value in outcome.metrics.items()}
    units = {name: metric.unit or outcome.units.get(name, "") for name, metric in described.items()}
    return Result(
        kind=design.kind,
        title=design.title,
        metrics=metrics,
        units={name: units[name] for name in metrics},
        requirements=tuple(
            replace(r, value=metrics.get(r.metric), unit=units[r.metric])
            for r in requirements_of(design)
        ),
        checks=tuple(outcome.checks),
        design=design.model_dump(mode="json", exclude_none=True),
        versions=library_versions(),
    )


def write_output(folder: Path, result: Result, evidence: Evidence) -> None:
    from ionctl.report.page import report_html

    names = sorted([*evidence.files, "report.html", "result.json"])
    page = report_html(result, study_for(result.kind).METRICS, evidence, names)
    replace_folder(
        folder, {**evidence.files, "report.html": page, "result.json": result_json(result, names)}
    )
