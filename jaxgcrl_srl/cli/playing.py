"""What `eval` and `render` share: a stored run, put into an environment and rolled out."""

from dataclasses import dataclass
from pathlib import Path

import tyro

from ..agents.stored import StoredRun
from ..envs.task import Task
from ..errors import RunError, require_range
from ..training.devices import Devices
from ..training.evaluation import Rollouts
from ..training.simulator import Simulator
from ..training.workers import Workers
from ..upstream.compile_cache import use_compile_cache

_STEPS_IN_AN_UNROLL = 50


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
        simulator, act = Simulator(self.env, self.episode_length, self.action_repeat), self.run.act
        steps = min(simulator.episode_steps, _STEPS_IN_AN_UNROLL)
        workers = Workers(simulator, self.task, lambda params, obs, _: act(params, obs), episodes, steps, Devices(1))
        rollouts = workers.evaluate(self.run.params, (self.seed, 0, 0))
        if rollouts.blew_up.all():
            raise RunError(f"the simulator returned NaN or infinity in every one of the {episodes} episodes.")
        return rollouts
