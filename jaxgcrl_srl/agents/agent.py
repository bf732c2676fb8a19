"""What every agent declares about itself. Nothing elsewhere depends on an agent's name."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ..envs.built_in import Entry
from ..errors import unknown_name

Settings = dict[str, Any]
Names = tuple[str, ...]

_CPU_STEPS_FOR_AN_ACTION_DIMENSION = 500_000
_CPU_FACTOR_FOR_LEGS_IN_A_MAZE = 3


class Agent:
    """A frozen dataclass whose fields are its settings, and so its flags."""

    title: ClassVar[str]
    """Its name in tables, figures and banners. By default the class's: a subclass never inherits it."""
    presets: ClassVar[Mapping[str, Settings]] = {
        "paper": {},
        "cpu": {"num_envs": 64, "num_eval_envs": 64, "num_evals": 10},
        "smoke": {"total_env_steps": 768, "episode_length": 65, "num_envs": 8, "num_eval_envs": 8, "num_evals": 2}
        | {"batch_size": 32, "unroll_length": 16},
    }
    """Settings of the agent and of the run, by preset. A class's own are laid over those of its bases."""
    is_baseline: ClassVar[bool] = False
    """Reports give the probability that each other agent beats a baseline."""
    forecasts: ClassVar[bool] = False
    """Whether it has `forecast`, `horizon` and `dwell`, for `load_critic`, `eval` and `render`."""
    spans_devices: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        cls.title = vars(cls).get("title", cls.__name__)
        # A dataclass takes each default from its first base, even where a later base has overridden it. Declaring the
        # setting again gives it the value that attribute lookup finds, so parts can be listed in any order.
        fields = (vars(base).get("__dataclass_fields__", {}) for base in reversed(cls.__mro__))
        for name, field in {name: field for own in fields for name, field in own.items()}.items():
            if (
                name not in vars(cls)
                and "ClassVar" not in str(field.type)
                and getattr(cls, name, field.default) != field.default
            ):
                cls.__annotations__[name] = field.type
                setattr(cls, name, getattr(cls, name))

    @property
    def extensions(self) -> list[str]:
        """The settings that take it beyond its published method."""
        return []

    @property
    def full_title(self) -> str:
        return self.title + "+" * bool(self.extensions)

    @classmethod
    def preset(cls, name: str, env: Entry | None, action_size: int) -> Settings:
        """The preset's settings for an environment. `env` is None for one of the user's own."""
        tables = [vars(kind)["presets"] for kind in reversed(cls.__mro__) if "presets" in vars(kind)]
        known = list(dict.fromkeys(preset for table in tables for preset in table))
        if name not in known:
            raise unknown_name("preset", name, known, f"There are {', '.join(known)}.")
        settings = {"total_env_steps": _cpu_steps(env, action_size)} if name == "cpu" else {}
        for table in tables:
            settings |= table.get(name, {})
        return settings


def _cpu_steps(env: Entry | None, action_size: int) -> int:
    """A maze's long walks need a gait that seldom falls, which some seeds find late."""
    factor = _CPU_FACTOR_FOR_LEGS_IN_A_MAZE if env and env.walks_far else 1
    return _CPU_STEPS_FOR_AN_ACTION_DIMENSION * action_size * factor
