"""A participant's report."""

from typing import Any

from markupsafe import Markup

from bids_mrs.quality.verdict import CHECKS, level_of
from bids_mrs.records.quality import Record
from bids_mrs.report import words
from bids_mrs.report.methods import checklist, methods_paragraph
from bids_mrs.report.pages import render

REPAIRS = ("artefact-removed", "gain-unequal")  # no cause for a warning, but the reader should know at once


def subject_report(participant: str, scans: list[tuple[str, Record, str]]) -> str:
    """`scans` holds each scan's stem, its quality record, and the HTML of its figures."""
    return render("subject.html", title=participant, repairs=REPAIRS, scans=[_section(*scan) for scan in scans])


def _section(stem: str, record: Record, figures: str) -> dict[str, Any]:
    section = {"stem": stem, "record": record, "figures": Markup(figures), "verdict": words.VERDICTS[record["Status"]]}
    if record["Status"] == "error":
        return section
    limits = record["Settings"]["limits"]
    checks = [
        (check.label, value, *limits[check.limit], level_of(value, limits[check.limit]) or "pass")
        for check in CHECKS
        if (value := check.value_in(record)) is not None
    ]
    excluded = int(record["Status"] == "fail")
    return section | {
        "scanned": words.acquisition(record),
        "checks": checks,
        "methods": methods_paragraph([record]),
        "checklist": checklist([record], excluded),
    }
