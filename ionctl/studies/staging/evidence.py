"""The report and the exports of kind `staging`."""

from ionctl.studies.staging import mission_report, risk_report, sizing_report
from ionctl.studies.staging.design import StagingDesign
from ionctl.studies.staging.solution import Solution
from ionctl.study import Evidence


def staging_evidence(design: StagingDesign, solution: Solution) -> Evidence:
    parts = [
        mission_report.targets(design, solution),
        sizing_report.sizing(design, solution.sizing),
        mission_report.manoeuvre(design, solution.sizing),
        sizing_report.timing(solution),
        risk_report.odds(design, solution),
        risk_report.decision(solution),
        sizing_report.release(design, solution.sizing),
    ]
    return Evidence(
        plots=[plot for part in parts for plot in part.plots],
        tables=[table for part in parts for table in part.tables],
        assumptions=[note for part in parts for note in part.assumptions],
        files={name: content for part in parts for name, content in part.files.items()},
    )
