"""The settings of a run that are not the agent's. Where JaxGCRL's RunConfig has a name for one, it is that name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from brax.envs import Env

from ..envs.catalogue import MAZE_FILE_ENVS
from ..envs.registry import is_maze, make_env
from ..errors import UserError, require_range

BOOKKEEPING = frozenset(
    {
        "preset",
        "run_dir",
        "exp_name",
        "maze_file",
        "checkpoint_minutes",
        "checkpoint_logdir",
        "coordinator",
        "process_id",
        "log_wandb",
        "wandb_mode",
        "wandb_project_name",
        "wandb_group",
        "visualization_interval",
    }
)
"""Settings that cannot change a result, so a resumed run may change them. The maze itself is compared, as `maze`."""


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """Where, and for how long, the agent trains."""

    env: str
    """A name that `jaxgcrl envs` lists, or your own as my_module:MyEnv."""
    eval_env: str | None = None
    """Evaluate here, and not on the training environment."""
    backend: Literal["spring", "positional", "generalized", "mjx"] | None = None
    """Brax's physics backend. By default, JaxGCRL's choice for the environment."""
    maze_size_scaling: float | None = None
    """Width of a maze's cells, in training and evaluation. By default 4, and 2 for the humanoid."""
    maze_file: str | None = None
    """Your own layout, for simple_maze, ant_maze, humanoid_maze or ant_ball_maze."""
    near_wall_collisions: bool = True
    """In a maze, test each limb only against the walls next to it. The physics is the same."""
    total_env_steps: int = 100_000_000
    """The run makes at least this many steps. Raise it to extend a finished run."""
    episode_length: int = 1000
    """The most steps in an episode."""
    action_repeat: int = 1
    """Steps for which each action is held."""
    num_envs: int = 512
    """Environments that collect in parallel, over all devices."""
    num_eval_envs: int = 128
    """Episodes in an evaluation."""
    num_evals: int = 100
    """Evaluations, spread evenly over the run."""
    seed: int = 0
    """Seed of every random choice."""
    devices: int = 1
    """Devices to split the environments, replay and batch among, over all processes."""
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
    checkpoint_minutes: float = 15.0
    """The longest time between checkpoints."""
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

    def __post_init__(self) -> None:
        counts = "total_env_steps episode_length num_envs num_eval_envs num_evals devices visualization_interval"
        require_range(self, counts, 1)
        require_range(self, "seed", 0, 2**32 - 1)
        require_range(self, "action_repeat", 1, self.episode_length)
        require_range(self, "num_processes", 1, self.devices)
        require_range(self, "process_id", 0, self.num_processes - 1)
        require_range(self, "checkpoint_minutes", 0)
        require_range(self, "maze_size_scaling", 0, strict=True)
        if (self.num_processes > 1) != bool(self.coordinator):
            raise UserError("--coordinator and a --num-processes above 1 go together. Give both or neither.")
        if not any(is_maze(name) for name in (self.env, self.eval_env) if name):
            self._refuse_maze_flags()

    def _refuse_maze_flags(self) -> None:
        given = {
            "--maze-size-scaling": self.maze_size_scaling is not None,
            "--maze-file": self.maze_file is not None,
            "--no-near-wall-collisions": not self.near_wall_collisions,
        }
        for name in filter(given.get, given):
            raise UserError(f"{name} is for the mazes, and {self.env} is not one. `jaxgcrl envs` lists them.")

    @property
    def folder(self) -> Path:
        return Path(self.run_dir or f"runs/run_{self.exp_name}_s_{self.seed}").expanduser()

    def maze_file_for(self, name: str) -> str | None:
        """The file is for whichever of the two environments take one. If neither does, it is refused for the first."""
        takers = {self.env, self.eval_env} & set(MAZE_FILE_ENVS) or {self.env}
        return self.maze_file if name in takers else None

    def make_env(self, name: str) -> Env:
        """An environment with those of the maze settings that apply to it."""
        return make_env(
            name,
            self.backend,
            maze_size_scaling=self.maze_size_scaling if is_maze(name) else None,
            maze_file=self.maze_file_for(name),
            near_wall_collisions=self.near_wall_collisions,
        )
