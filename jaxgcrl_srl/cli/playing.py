"""What `eval` and `render` share: a stored run, put into an environment and rolled out."""

from dataclasses import dataclass
from pathlib import Path

import jax
import tyro

from ..agents.stored import StoredRun
from ..envs.task import Task
from ..errors import RunError, require_range
from ..training.evaluation import Rollouts, roll_out
from ..training.simulator import Simulator
from ..upstream.compile_cache import use_compile_cache


@dataclass(frozen=True)
class PlayFlags:
    run: tyro.conf.Positional[Path]
    """The run's folder."""
    env: str | None = None
    """Another environment of the same shape. By default, the one that the run was evaluated on."""
    maze_size_scaling: float | None = None
    """Another width for the maze's cells."""
    maze_file: str | None = None
    """Another layout, with --env simple_maze, ant_maze, humanoid_maze or ant_ball_maze."""
    episode_length: int | None = None
    """The most steps in an episode. By default, the run's."""
    seed: int = 0
    """Seed of the starts and goals."""

    def __post_init__(self) -> None:
        require_range(self, "episodes episode_length dwell", 1)
        require_range(self, "seed", 0, 2**32 - 1)


class Player:
    def __init__(self, flags: PlayFlags) -> None:
        self.run, self.seed = StoredRun(flags.run), flags.seed
        self.env_name, self.env = self.run.make_env(flags.env, flags.maze_size_scaling, flags.maze_file)
        self.task, settings = Task.of(self.env), self.run.recipe.run
        self.episode_length, self.action_repeat = (
            flags.episode_length or settings.episode_length,
            settings.action_repeat,
        )
        use_compile_cache()

    def play(self, episodes: int) -> Rollouts:
        simulator = Simulator(self.env, self.episode_length, self.action_repeat)

        @jax.jit
        def play(params: dict[str, jax.Array], keys: jax.Array) -> Rollouts:
            return roll_out(simulator, self.task, lambda observation: self.run.act(params, observation), keys)

        rollouts = jax.device_get(play(self.run.params, jax.random.split(jax.random.PRNGKey(self.seed), episodes)))
        if rollouts.blew_up.all():
            raise RunError(f"the simulator returned NaN or infinity in every one of the {episodes} episodes.")
        return rollouts
