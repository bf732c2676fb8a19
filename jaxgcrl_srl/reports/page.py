"""Writes a study's report: one page that needs no network, and its figures and tables as files."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from ..errors import UserError
from . import tables
from .figures import plates
from .runs import Study
from .style import Style, figure_style, find_fonts


def write_report(folder: Path, study: Study, summary: tables.Summary, style: Style) -> Path:
    template = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True).get_template(
        "page.html"
    )
    try:
        page = template.render(
            title=folder.resolve().name,
            study=study,
            tables={
                "Final results": tables.results_table(summary),
                "Against the baselines": tables.comparisons_table(summary),
            },
            method=tables.METHOD,
            notes=summary.notes,
            figures=_write_figures(folder / "figures", study, style),
        )
        files = {
            "report.html": page,
            "report.md": tables.as_markdown(summary),
            "report.csv": tables.as_csv(summary.results),
            "report.tex": tables.as_latex(summary, style.metric),
            "curves.csv": tables.as_csv(tables.curves(study)),
        }
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write the report to {folder}: {error.strerror}.") from error
    return folder / "report.html"


def _write_figures(folder: Path, study: Study, style: Style) -> list[dict[str, Any]]:
    folder.mkdir(exist_ok=True)
    figures = []
    with figure_style():
        for name, caption, figure in plates(study, style):
            find_fonts(figure)
            figure.savefig(folder / f"{name}.png")
            figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
            png = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
            figures.append({"name": name, "caption": caption, "png": png, "width": round(115 * figure.get_figwidth())})
    return figures
