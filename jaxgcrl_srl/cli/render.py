"""`jaxgcrl render`: shows what a stored policy does."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import UserError
from ..reports.paths import draw_paths, is_planar
from ..reports.viewer import EpisodeViewer
from ..training.evaluation import intact
from .flags import parse
from .playing import Player, PlayFlags


@dataclass(frozen=True)
class Render(PlayFlags):
    """Writes an episode for Brax's viewer and, where goals lie in a plane, a picture of the paths."""

    episodes: int = 32
    """Number of paths in the picture."""
    out: Path | None = None
    """Folder for the files. By default, render/ in the run's."""


def main(arguments: Sequence[str]) -> int:
    flags = parse(Render, arguments, "render")
    player, out = Player(flags), flags.out or flags.run / "render"
    viewer = EpisodeViewer(player.env, player.run.act, player.episode_length, player.action_repeat)
    if not viewer.is_possible and player.task.goal_size not in (2, 3):
        raise UserError(f"{player.env_name} has neither a physics pipeline nor goals in a plane, so nothing to draw.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write to {out}: {error.strerror}. Choose another --out.") from error
    if viewer.is_possible:
        (out / "episode.html").write_text(viewer.html(player.run.params, flags.seed), encoding="utf-8")
        print(out / "episode.html")
    if player.task.goal_size in (2, 3):
        _draw_from_above(player, flags.episodes, out)
    return 0


def _draw_from_above(player: Player, episodes: int, out: Path) -> None:
    rollouts = intact(player.play(episodes))
    if not is_planar(player.task, rollouts):
        print("The goals do not lie in a plane, so there is no picture of the paths.")
        return
    title = f"{player.run.recipe.agent_name} on {player.env_name} after {player.run.step:,} steps"
    draw_paths(out / "paths.png", player.env, player.task, rollouts, title)
    print(out / "paths.png")
