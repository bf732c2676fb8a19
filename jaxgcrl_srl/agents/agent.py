"""What every agent declares about itself. Nothing elsewhere depends on an agent's name."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from ..envs.built_in import Entry
from ..errors import unknown_name
from .presets import Settings, laptop_steps, rows

Names = tuple[str, ...]


class Agent:
    """A frozen dataclass whose fields are its settings, and so its flags."""

    # The arguments that it was made with. They are no setting, so they stay out of `vars(agent)`.
    __slots__ = ("_named",)

    title: ClassVar[str]
    """Its name in tables, figures and banners. By default the class's: a subclass never inherits it."""
    presets: ClassVar[Mapping[str, Settings]] = {"paper": {}}
    """Settings of the agent and of the run, by preset. A class's own are laid over those of its bases."""
    is_baseline: ClassVar[bool] = False
    """Reports give the probability that each other agent beats a baseline."""
    forecasts: ClassVar[bool] = False
    """Whether it has `forecast`, `horizon` and `dwell`, for `load_critic`, `eval` and `render`."""
    spans_devices: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        cls.title = vars(cls).get("title", cls.__name__)

    def __new__(cls, *_: Any, **settings: Any) -> Any:
        agent = super().__new__(cls)
        object.__setattr__(agent, "_named", tuple(settings))
        return agent

    def __getstate__(self) -> Settings:
        return vars(self)

    @property
    def extensions(self) -> list[str]:
        """The settings that take it beyond its published method."""
        return []

    @property
    def full_title(self) -> str:
        return self.title + "+" * bool(self.extensions)

    @classmethod
    def _can_back_up(cls) -> bool:
        return False

    @classmethod
    def preset(cls, name: str, env: Entry | None, action_size: int) -> Settings:
        """The preset's settings for an environment. `env` is None for one of the user's that is yet to be built."""
        tables = {kind: vars(kind).get("presets", {}) for kind in reversed(cls.__mro__)}
        known = list(dict.fromkeys(row.partition("/")[0] for table in tables.values() for row in table))
        if name not in known:
            raise unknown_name("preset", name, known, f"There are {', '.join(known)}.")
        settings: Settings = {}
        if name in ("small", "cpu"):
            settings["total_env_steps"] = laptop_steps(name, env, action_size)
        for kind, table in tables.items():
            if env and vars(kind).get("forecasts"):
                # The SRL paper's settings for this task. Its dwell holds wherever a preset names no other.
                kept = {"paper": env.paper, "small": ("dwell", "discounting")}.get(name, ("dwell",))
                settings |= {key: value for key, value in env.paper.items() if key in kept}
            for row in rows(name, env, cls._can_back_up()):
                settings |= table.get(row, {})
        if name == "cpu" and hasattr(cls, "anneal_updates"):
            settings.setdefault("anneal_steps", settings["total_env_steps"])
            if env and env.hand:
                # --egocentric takes the goal for the torso's position.
                settings |= {"hand_indices": env.hand, "egocentric": False}
        return settings


def chosen_settings(agent: Any) -> Settings:
    """The settings that an instance was made with, as opposed to those that are left to a preset."""
    settings = {field.name: getattr(agent, field.name) for field in dataclasses.fields(agent) if field.init}
    named = getattr(agent, "_named", None) or settings
    if len(named) < len(settings):
        return {name: settings[name] for name in named}
    # A copy, as by `dataclasses.replace`, names them all or none.
    return {name: value for name, value in settings.items() if value != getattr(type(agent), name)}
