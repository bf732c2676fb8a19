"""`jaxgcrl report`: tables and figures from the runs under a folder."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from ..reports import tables
from ..reports.page import write_report
from ..reports.reading import read_study
from ..reports.style import Style
from .flags import parse


@dataclass(frozen=True)
class Report:
    """Writes report.html, its figures as PNG and PDF and its tables as CSV, Markdown and LaTeX."""

    folder: tyro.conf.Positional[Path]
    """Searched for runs, at any depth. They may still be running."""
    style: Style
    json: bool = False
    """Print one JSON object in place of the table."""


def main(arguments: Sequence[str]) -> int:
    flags = parse(Report, arguments, "report")
    show_report(flags.folder, flags.style, flags.json)
    return 0


def show_report(folder: Path, style: Style, as_json: bool = False) -> None:
    summary = tables.summarise(study := read_study(folder, style.last), style.metrics)
    page = write_report(folder, study, summary, style)
    print(json.dumps(summary.as_dict()) if as_json else f"\n{tables.as_text(summary)}\nThe report is {page}")
