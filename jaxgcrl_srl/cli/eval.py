"""`jaxgcrl eval`: measures a stored policy."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from ..agents.forecaster import CAUTION, calibration
from ..training.evaluation import intact, summarise
from .flags import parse
from .playing import Player, PlayFlags

# The key in the JSON, the metric that it is, and what it is called on the screen.
_MEASURES = (
    ("success_rate", "eval/episode_success_any", "success rate, SR"),
    ("goal_occupancy", "eval/episode_success", "goal occupancy, GO"),
    ("exit_probability", "eval/exit_probability", "exit probability"),
    ("occupancy_bound", "eval/occupancy_bound", "bound on GO (Proposition 1)"),
    ("tight_occupancy_bound", "eval/tight_occupancy_bound", "tight bound (Proposition 2)"),
    ("mean_episode_length", "eval/avg_episode_length", "mean episode length"),
    ("blowups", "eval/blowups", "episodes that blew up, left out"),
)


@dataclass(frozen=True)
class Eval(PlayFlags):
    """Measures a run's deterministic policy on fresh episodes."""

    episodes: int = 256
    """Number of episodes."""
    dwell: int | None = None
    """k for the exit probability and the bounds. By default the run's, and 1 for agents without one."""
    json: bool = False
    """Print one JSON object."""


def main(arguments: Sequence[str]) -> int:
    flags = parse(Eval, arguments, "eval")
    player = Player(flags)
    recipe, step = player.run.recipe, player.run.step
    dwell = flags.dwell or getattr(recipe.agent, "dwell", 1)
    rollouts = player.play(flags.episodes)
    metrics = summarise(rollouts, dwell, player.action_repeat)
    forecast = calibration(player.run, intact(rollouts)) if recipe.agent_name == "srl" else {}
    if flags.json:
        about = {"agent": recipe.agent_name, "env": player.env_name, "step": step, "episodes": flags.episodes}
        about |= {"episode_length": player.episode_length, "dwell": dwell, "seed": flags.seed}
        print(json.dumps(about | {key: metrics[name] for key, name, _ in _MEASURES} | forecast))
        return 0
    print(f"{recipe.agent_name} after {step:,} steps, on {player.env_name}")
    print(f"{flags.episodes} episodes of up to {player.episode_length} steps, dwell {dwell}")
    print(*(f"  {label:33}{metrics[name]:.4g}" for _, name, label in _MEASURES), sep="\n")
    if forecast:
        _show_forecast(forecast)
    return 0


def _show_forecast(forecast: dict[str, float | None]) -> None:
    text = {name: "never" if value is None else f"{value:.3g}" for name, value in forecast.items()}
    print("The critic's forecast from the start, and what happened (Kaplan-Meier)")
    print(f"  {'share that arrives':33}{text['predicted_arrival']} and {text['actual_arrival']}")
    print(f"  {'median steps to arrive':33}{text['predicted_median_time']} and {text['actual_median_time']}")
    print(f"  {'calibration error':33}{text['calibration_error']} (signed: {text['optimism']}; above 0 is too hopeful)")
    print(CAUTION)
