"""Feedback, estimation, proof and export. Everything is in SI units."""

from synthesis.export.c import c_source, write_c
from synthesis.export.tables import read_table, write_table
from synthesis.margins.loop import feedback_loop, loop_margins
from synthesis.margins.record import Margin, Margins, assert_margins
from synthesis.margins.schedule import worst_margins
from synthesis.regulator import Estimator, Regulator, kalman_gain, lqr
from synthesis.state_feedback import (
    ScheduledRegulator,
    schedule_lqr,
    state_feedback_law,
    table_margins,
)
from synthesis.table import GainTable

__all__ = [
    "Estimator",
    "GainTable",
    "Margin",
    "Margins",
    "Regulator",
    "ScheduledRegulator",
    "assert_margins",
    "c_source",
    "feedback_loop",
    "kalman_gain",
    "loop_margins",
    "lqr",
    "read_table",
    "schedule_lqr",
    "state_feedback_law",
    "table_margins",
    "worst_margins",
    "write_c",
    "write_table",
]
