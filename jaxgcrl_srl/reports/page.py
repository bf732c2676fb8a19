"""Writes a study's report: one page that needs no network, and its figures and tables as files."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2

from ..errors import UserError
from . import tables
from .figures import plates
from .files import ReportFiles
from .latex import as_latex
from .runs import Study
from .style import Style, figure_style, find_fonts


def write_report(folder: Path, study: Study, summary: tables.Summary, style: Style) -> Path:
    template = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True).get_template(
        "page.html"
    )
    texts = {
        "report.md": tables.as_markdown(summary),
        "report.csv": tables.as_csv(summary.results),
        "report.tex": as_latex(study, summary, style),
        "curves.csv": tables.as_csv(tables.curves(study)),
    }
    try:
        files = ReportFiles(folder)
        page = template.render(
            title=folder.resolve().name,
            study=study,
            tables={
                "Final results": tables.results_table(summary),
                "Against the baselines": tables.comparisons_table(summary),
            },
            method=summary.method,
            notes=summary.notes,
            figures=_write_figures(files, study, style),
            files={name: files.write(name, text.encode()) for name, text in texts.items()},
        )
        return folder / files.write("report.html", page.encode())
    except OSError as error:
        raise UserError(f"cannot write the report to {folder}: {error.strerror}.") from error


def _write_figures(files: ReportFiles, study: Study, style: Style) -> list[dict[str, Any]]:
    figures = []
    with figure_style():
        for name, caption, figure in plates(study, style):
            find_fonts(figure)
            figure.savefig(png := io.BytesIO(), format="png")
            figure.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
            links = {"PDF": files.write(f"figures/{name}.pdf", pdf.getvalue())}
            links["PNG"] = files.write(f"figures/{name}.png", png.getvalue())
            shown = {"png": base64.b64encode(png.getvalue()).decode(), "width": round(115 * figure.get_figwidth())}
            figures.append({"caption": caption, "links": links} | shown)
    return figures
