"""How every figure looks."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.text import Text

from ..errors import UserError, require_range, unknown_name
from .runs import MAIN_SCORES, SCORES, WITHIN

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "savefig.dpi": 200,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    # A user's name with dollar signs in it stays text.
    "text.parse_math": False,
}


@dataclass(frozen=True)
class Style:
    """What a report shows, and the figures' size."""

    metric: tuple[str, ...] = MAIN_SCORES
    """What the figures and report.tex show: one or more of success_rate, goal_occupancy, exit_probability,
    exit_probability_at_dwell_1, occupancy_bound and tight_occupancy_bound."""
    width: float | None = None
    """Of each figure, in inches, as 3.25 for a column. The text keeps its size. By default 3.2 for each panel."""
    height: float | None = None
    """Of each figure, in inches. By default 2.3 for each row of panels, and room for the legend."""
    metrics: tuple[str, ...] = ()
    """Further columns and figures, from any keys of metrics.jsonl, as in --metrics eval/episode_dist training/sps."""
    last: int = 1
    """A run's score is the mean of its last this many evaluations. One alone is noisy."""
    baseline: str | None = None
    """The agent that every other is tested against, by its name or its label. By default the contrastive ones."""
    statistic: Literal["iqm", "mean"] = "iqm"
    """The one statistic in each cell of report.tex: the interquartile mean, or the mean."""
    label: tuple[str, ...] = ()
    """Other names for agents, tasks and metrics in tables and figures, as in --label envs.py:Cliff=Cliff."""
    deadlines: tuple[int, ...] = ()
    """Columns and figures for the probability of arriving within each of these numbers of steps."""

    @property
    def further(self) -> list[str]:
        return [*self.metrics, *(f"{WITHIN}{steps}" for steps in self.deadlines)]

    @property
    def shown(self) -> list[str]:
        return list(dict.fromkeys([*(SCORES[name].metric for name in self.metric), *self.further]))

    @property
    def labels(self) -> dict[str, str]:
        return dict(pair.split("=", 1) for pair in self.label)

    def __post_init__(self) -> None:
        require_range(self, "width height", 1.5, 50)
        require_range(self, "last", 1)
        if min(self.deadlines, default=1) < 1:
            raise UserError("--deadlines takes numbers of steps, from 1.")
        for pair in self.label:
            if not all(pair.partition("=")):
                raise UserError(f"--label takes OLD=NEW, as in srl=Ours, and not {pair!r}.")
        for name in self.metric or [""]:
            if name not in SCORES:
                raise unknown_name(
                    "metric", name, SCORES, f"There are {', '.join(SCORES)}. For a logged key, use --metrics."
                )


def figure_style() -> contextlib.AbstractContextManager[Any]:
    return matplotlib.rc_context(_STYLE)


def find_fonts(drawing: Artist) -> None:
    """Matplotlib draws a box for a character that its font lacks. Lend it another font, or write the code point."""
    for text in (part for part in drawing.findobj() if isinstance(part, Text)):
        fonts = {character: _font_with(character) for character in text.get_text() if not character.isascii()}
        if fonts:
            text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, fonts.values()))])
            text.set_text(text.get_text().translate({ord(c): f"<U+{ord(c):04X}>" for c in fonts if not fonts[c]}))


@functools.cache
def _font_with(character: str) -> str | None:
    for name in sorted({font.name for font in font_manager.fontManager.ttflist}, key=lambda n: (n != "DejaVu Sans", n)):
        # A font may have been removed since Matplotlib listed it, or hold only bitmaps. Last Resort's glyphs are boxes.
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            file = font_manager.findfont(font_manager.FontProperties([name]), fallback_to_default=False)
            if "Last Resort" not in name and font_manager.get_font(file).get_char_index(ord(character)):
                return name
    return None
