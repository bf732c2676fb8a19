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


_STEPS: list[Callable[[Config], Config]] = [_from_format_1, _from_format_2, _from_format_3]
FORMAT_VERSION = len(_STEPS) + 1


def migrated(config: Config) -> Config:
    """A config.json of any earlier format, in today's."""
    for step in _STEPS[max(config["format_version"], 1) - 1 :]:
        config = step(config)
    return config | {"format_version": FORMAT_VERSION}
