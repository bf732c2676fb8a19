"""`jaxgcrl report`: tables and figures from the runs under a folder."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

from ..reports import tables
from ..reports.page import write_report
from ..reports.reading import read_study
from ..reports.style import Style
from ..store.lock import Busy, locked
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
    # Without any run there is no report, and so no reason to leave a lock.
    read_study(folder, style)
    with contextlib.ExitStack() as stack:
        # Two commands may report on one folder. If it cannot be written to, the steps below say why.
        with contextlib.suppress(OSError, Busy):
            stack.enter_context(locked(folder, ".report", waits=True))
        summary = tables.summarise(study := read_study(folder, style), style)
        page = write_report(folder, study, summary, style)
    print(summary.as_json() if as_json else f"\n{tables.as_text(summary)}\nThe report is {page}")
