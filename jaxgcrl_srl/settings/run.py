"""The settings of a run that are not the agent's. Where JaxGCRL's RunConfig has a name for one, it is that name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..envs.registry import is_maze
from ..errors import UserError, flag, require_range

_PLACES = "run_dir exp_name maze_file eval_maze_file checkpoint_logdir coordinator process_id"
_SAVING = "checkpoint_minutes keep_snapshots accept_edits"
_HARDWARE = "platform cuda max_devices_per_host"
_WANDB = "log_wandb wandb_mode wandb_project_name wandb_group visualization_interval vis_length"
BOOKKEEPING = frozenset(f"preset {_PLACES} {_SAVING} {_HARDWARE} {_WANDB}".split())
"""Settings that cannot change a result, so a resumed run may change them. The maze itself is compared, as `maze`."""
_RECORDS = "format_version title is_baseline env_source code versions wandb_id planned_steps pretrained_steps"
_RECORDS += " identity env_object eval_env_object facts chosen retired doubts failure"
RECORDS = frozenset(_RECORDS.split())
"""What config.json holds beside the settings and the task."""


@dataclass(frozen=True)
class Choice:
    """What sets the defaults of every other flag."""

    agent: str = "srl"
    """srl; chrono_srl; scaled_crl, the paper's baseline; JaxGCRL's crl, sac, td3 or ppo; or yours, as file.py:Class."""
    preset: str = "paper"
    """paper; small, the same method at a laptop's size; cpu, with our extensions; or smoke, a few updates."""
    config: str | None = None
    """Settings from a run's config.json, or from TOML or YAML with the flags' names. Flags beat them."""


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """Where, and for how long, the agent trains."""

    env: str
    """A name that `jaxgcrl envs` lists, an MJCF file such as robot.xml, or file.py:MyEnv or module:MyEnv."""
    env_args: str | None = None
    """Keyword arguments for your own environment, as JSON. docs/own-robots.md lists those of a robot."""
    eval_env: str | None = None
    """Evaluate here, and not on the training environment."""
    backend: Literal["spring", "positional", "generalized", "mjx"] | None = None
    """Brax's physics backend. By default, JaxGCRL's choice for the environment."""
    maze_size_scaling: float | None = None
    """Width of a maze's cells, in training and evaluation. By default 4, and 2 for the humanoid."""
    maze_file: str | None = None
    """Your own layout, for simple_maze, ant_maze, humanoid_maze or ant_ball_maze."""
    eval_maze_file: str | None = None
    """Another layout of your own, for evaluation."""
    fast_physics: bool = True
    """Take our faster form of Brax's spring step, and on a CPU step `mjx` environments with MuJoCo's C library."""
    init_from: str | None = None
    """Start from the networks of the run in this folder."""
    total_env_steps: int = 100_000_000
    """The run makes at least this many steps. Raise it to extend a finished run."""
    episode_length: int = 1000
    """The most steps in an episode."""
    train_episode_length: int | None = None
    """The most steps in a training episode, where that differs from --episode-length in evaluation."""
    action_repeat: int = 1
    """Steps for which each action is held."""
    num_envs: int = 512
    """Environments that collect in parallel, over all devices."""
    num_eval_envs: int = 128
    """Episodes in an evaluation."""
    num_evals: int = 100
    """Evaluations, spread evenly over the run."""
    fixed_eval: bool = True
    """Every evaluation has the same starts and goals, which the seed alone decides, and so every agent has too."""
    seed: int = 0
    """Seed of every random choice."""
    platform: Literal["cpu", "gpu", "tpu"] | None = None
    """Refuse to start unless JAX has this kind of device. By default, the best that it finds."""
    cuda: bool = True
    """JaxGCRL's flag. --no-cuda means --platform cpu."""
    devices: int = 1
    """Devices to split the environments, replay buffer and batch among, over all processes."""
    max_devices_per_host: int | None = None
    """JaxGCRL's flag: in place of --devices, use this host's devices, up to this many."""
    num_processes: int = 1
    """Processes that train this run together, usually one to a host."""
    process_id: int = 0
    """This process's number among them, from 0."""
    coordinator: str | None = None
    """HOST:PORT at which process 0 listens for the others."""
    exp_name: str | None = None
    """Name of the run. By default, the agent and the environment."""
    run_dir: str | None = None
    """Folder of the run. By default, runs/run_{exp_name}_s_{seed}."""
    accept_edits: bool = False
    """Resume although your agent's or environment's file has been edited. Reports then keep the run apart."""
    checkpoint_minutes: float = 15.0
    """The longest time between checkpoints."""
    keep_snapshots: bool = False
    """Keep the networks of every evaluation in the run's folder, for `eval --step` and `render --step`."""
    checkpoint_logdir: str | None = None
    """Also keep the networks of every evaluation, here."""
    log_wandb: bool = False
    """Mirror settings, metrics and renders to Weights & Biases."""
    wandb_mode: Literal["online", "offline"] = "online"
    """Offline keeps the mirror in the run's folder, for `wandb sync`."""
    wandb_project_name: str = "jaxgcrl"
    """The project in Weights & Biases."""
    wandb_group: str = "."
    """The group in Weights & Biases."""
    visualization_interval: int = 5
    """With --log-wandb, render an episode once in this many evaluations."""
    vis_length: int | None = None
    """The most steps in such a render. By default, an episode's."""

    def __post_init__(self) -> None:
        require_range(self, "total_env_steps num_evals devices visualization_interval max_devices_per_host", 1)
        require_range(self, "episode_length train_episode_length vis_length num_envs num_eval_envs", 1, 2**20)
        require_range(self, "seed", 0, 2**32 - 1)
        require_range(self, "action_repeat", 1, self.episode_length)
        require_range(self, "num_processes", 1, self.devices)
        require_range(self, "process_id", 0, self.num_processes - 1)
        require_range(self, "checkpoint_minutes", 0)
        require_range(self, "maze_size_scaling", 0, strict=True)
        if (self.num_processes > 1) != bool(self.coordinator):
            raise UserError("--coordinator and a --num-processes above 1 go together. Give both or neither.")
        in_a_maze = any(is_maze(name) for name in (self.env, self.eval_env) if name)
        for name in ("maze_size_scaling", "maze_file", "eval_maze_file"):
            if not in_a_maze and getattr(self, name) is not None:
                raise UserError(f"{flag(name)} is for the mazes, and {self.env} is not one. `jaxgcrl envs` lists them.")

    @property
    def folder(self) -> Path:
        """`resolve` fills in --run-dir."""
        return Path(str(self.run_dir))
