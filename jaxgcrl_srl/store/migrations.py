"""Every change to what a run's folder stores, so that each folder that a release wrote still opens.

The values here are history. They never follow today's defaults.
"""

from collections.abc import Callable
from pathlib import PurePath
from typing import Any

Config = dict[str, Any]

EARLIER_ARRAY_NAMES = {"replay/terminated": "replay/fell"}
"""In a checkpoint's state: what an array was called in format 1."""

_TITLES_1 = {"srl": "SRL", "scaled_crl": "scaled CRL", "crl": "CRL", "sac": "SAC", "td3": "TD3", "ppo": "PPO"}
_EXTENSIONS_OFF_1 = {
    **dict.fromkeys(("relative_goals", "standard_states", "mind_falls"), False),
    **dict.fromkeys(("nearby_share", "commanded_share", "more_commanded", "next_goal_chance", "actor_averaging"), 0.0),
    "anneal_steps": 0,
}


def _from_format_1(config: Config) -> Config:
    agent = str(config.get("agent"))
    lacking: Config = dict.fromkeys(("env_args", "eval_maze_file", "eval_maze", "init_from"))
    if agent in ("srl", "scaled_crl"):
        lacking |= _EXTENSIONS_OFF_1 | {"sample_window": 0, "random_goals": "anywhere", "fixed_starts": False}
        lacking |= {"chunk": 1, "future_discounting": None, "hide_position": False, "landmarks": 0}
        lacking["give_up_chance"] = 0.0
    if agent == "srl":
        lacking |= {"log_value": False, "encoder_stem": True, "occupancy_head": False}
    config = lacking | config
    config["fast_physics"] = config.pop("near_wall_collisions", True)
    is_extended = any(config.get(name) for name in (*_EXTENSIONS_OFF_1, "log_value"))
    return config | {"title": _TITLES_1.get(agent, agent) + "+" * is_extended, "is_baseline": agent != "srl"}


def _from_format_2(config: Config) -> Config:
    """It knew one file of the run's code: that of the environment's class."""
    source = config.get("env_source") or {}
    file = source.get("file") or "installed jaxgcrl/"
    known = {} if file.startswith("installed jaxgcrl/") else {f"env {PurePath(file).name}": source["sha256"]}
    return {"code": known} | config


def _from_format_3(config: Config) -> Config:
    """It drew new episodes for each evaluation, and had no hash of what its environment computes."""
    return {"fixed_eval": False, "identity": {}} | config


RETIRED_IN_5 = {
    **dict.fromkeys(("landmarks", "next_goal_chance", "give_up_chance", "steer", "max_goal_distance"), "explore_goals"),
    **dict.fromkeys(("standard_states", "body_frame", "egocentric", "hide_position", "hand_indices"), "relative_goals"),
    **dict.fromkeys(("occupancy_head", "occupancy_weight", "log_value"), "backup"),
    **dict.fromkeys(("nearby_share", "more_commanded"), "commanded_share"),
    **{"waypoint_distance": "explore_goals", "body_layout": "relative_goals", "mind_falls": "termination_critic"},
    **{"actor_averaging": "anneal_steps", "noise_colour": "explore_goals"},
}
"""Each setting, and the one that does its work now."""


def _from_format_4(config: Config) -> Config:
    """Its extensions that are now retired become a record, which `old_runs.py` acts by. It kept no list of choices."""
    # A user's agent without our extensions may have settings of its own under these names.
    names = {*RETIRED_IN_5, "relative_goals"} if "mind_falls" in config else {"occupancy_weight"}
    retired = {name: config[name] for name in sorted(names) if config.get(name)}
    if not config.get("landmarks"):
        retired.pop("waypoint_distance", None)
    if retired.pop("relative_goals", False):
        retired["unscaled_relative_goals"] = True
    kept = {name: value for name, value in config.items() if name not in names}
    if kept.get("chunk") == 1 and kept.get("smoothness_cost"):
        kept["smoothness_cost"] = 0.0
    if "C" in "".join(config.get("eval_maze") or config.get("maze") or ()):
        kept["doubts"] = ["when it began, an episode in this maze could start in its goal, which raises its scores."]
    if any(str(config.get(name)).lower().endswith((".xml", ".mjcf", ".urdf")) for name in ("env", "eval_env")):
        # Any device but a CPU stepped a robot with MJX.
        kept |= {"robot_as_written": True, "fast_physics": config["fast_physics"] and config.get("platform") == "cpu"}
    return kept | {"retired": retired, "chosen": None}


_STEPS: list[Callable[[Config], Config]] = [_from_format_1, _from_format_2, _from_format_3, _from_format_4]
FORMAT_VERSION = len(_STEPS) + 1


def migrated(config: Config) -> Config:
    """A config.json of any earlier format, in today's."""
    for step in _STEPS[max(config["format_version"], 1) - 1 :]:
        config = step(config)
    return config | {"format_version": FORMAT_VERSION}


def retired_settings(config: Config) -> str:
    """Why a stored run cannot be trained on, or repeated, by this release. Empty if it can."""
    flags = ["--" + name.removeprefix("unscaled_").replace("_", "-") for name in config.get("retired") or ()]
    if not flags:
        return ""
    return (
        f"was trained with {', '.join(flags)}, which this release has retired or changed. "
        "jaxgcrl-srl 0.2.0 (commit c7457b9) can finish or repeat it"
    )


def in_todays_units(config: Config, row: dict[str, Any]) -> dict[str, Any]:
    """A row of metrics.jsonl. Before format 5, scores counted actions and left out episodes that became non-finite.

    Such rows are known by a metric that they lack, since a resumed run has rows of both kinds.
    """
    if "eval/termination_rate" in row:
        return row
    kept = 1 - (row.get("eval/blowups") or 0) / config.get("num_eval_envs", 128)
    sums = ("eval/episode_success", "eval/occupancy_bound", "eval/tight_occupancy_bound")
    factors = dict.fromkeys(sums, kept * config.get("action_repeat", 1)) | {"eval/episode_success_any": kept}
    scores = {name: row[name] * factor for name, factor in factors.items() if row.get(name) and factor != 1}
    return row | (scores if kept else dict.fromkeys(factors, 0.0))
