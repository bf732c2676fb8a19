"""What a training run shows: a summary, then a progress bar, or plain lines when the output is not a terminal."""

import sys
import time
import timeit

import jax
import numpy as np
from brax.envs import Env
from tqdm import tqdm

from ..envs.fast_physics import describe_physics
from ..envs.layouts import maze_of
from ..envs.robot import RobotTask
from ..envs.task import Facts
from ..settings.configuration import Configuration
from ..store.migrations import Config
from ..training.algorithm import Metrics
from ..training.trainer import Trainer

_SECONDS_BETWEEN_LINES = 60
_SLOW_RUN_SECONDS, _OF_THE_PEAK_RATE = 3600, 0.55
_SHOWN = ("depth", "h_dim", "dwell", "chunk", "horizon", "num_bins", "censoring", "discounting", "batch_size")


def show_summary(configuration: Configuration, config: Config, env: Env, device: str, memory: str) -> None:
    run, agent, maze, source = configuration.run, configuration.agent, maze_of(env), config["env_source"]
    place = run.env + (f", evaluated on {run.eval_env}" if run.eval_env else "")
    place += f", cells of {maze.scale:g}" if maze else ""
    settings = ", ".join(f"{name} {getattr(agent, name)}" for name in _SHOWN if hasattr(agent, name))
    print(f"device   {device}")
    print(f"agent    {agent.full_title}, preset {configuration.preset}: {settings}")
    if agent.extensions:
        print(f"added    {' '.join(agent.extensions)}")
    print(f"env      {place} ({source['class']}, {source['file'] or 'from no file'})")
    if facts := _facts(configuration.facts):
        print(f"facts    {'; '.join(facts)}")
    if isinstance(env, RobotTask):
        print("robot    " + "\n         ".join(env.choices))
    if run.init_from:
        print(f"start    pretrained: the networks of {run.init_from}")
    for title, name in (("maze", "maze"), ("eval", "eval_maze")):
        if config[name]:
            print(f"{title:9}" + "\n         ".join(config[name]))
    print(f"physics  {describe_physics(env)}")
    steps, length = config["planned_steps"], str(run.episode_length)
    length += f" ({run.train_episode_length} in training)" if run.train_episode_length else ""
    length += f", each action held for {run.action_repeat} steps" if run.action_repeat > 1 else ""
    print(f"run      {steps:,} steps in {run.num_envs} environments, episodes of {length}, seed {run.seed}")
    print(f"memory   {memory}", flush=True)


def _facts(facts: Facts) -> list[str]:
    ground = ", on open ground" if facts.open_ground else ", among walls" if facts.walls else ""
    lines = {
        "an arm's short task": facts.manipulation,
        f"a robot with a free torso{ground}": facts.body,
        "a gripper": facts.gripper,
        f"the actions {[servo.action for servo in facts.servos]} are joints' targets": facts.servos,
        f"a hand at {list(facts.hand)}": facts.hand,
        f"the goal's half-widths are {list(facts.half_widths)}": facts.half_widths,
        f"its periods are {list(facts.periods)}": facts.periods,
    }
    return [line for line, is_true in lines.items() if is_true]


def warn_if_slow(configuration: Configuration, trainer: Trainer, iterations: int) -> None:
    """At once, from the updates' matrix products alone: physics and a busy machine can double it."""
    if jax.default_backend() != "cpu" or configuration.preset != "paper":
        return
    square, multiply = np.ones((512, 512), np.float32), jax.jit(jax.numpy.matmul)
    rate = 2 * len(square) ** 3 / min(timeit.repeat(lambda: np.asarray(multiply(square, square)), number=1, repeat=5))
    sizes = {
        name: sum(leaf.size for leaf in jax.tree.leaves(tree)) for name, tree in trainer.shapes.learner.params.items()
    }
    # Three products for each layer's own gradient, and two more for the actor's through the critic.
    operations = 2 * configuration.agent.batch_size * (3 * sizes["actor"] + 5 * sizes["critic"])
    seconds = iterations * trainer.schedule.updates_per_iteration * operations / (_OF_THE_PEAK_RATE * rate)
    if seconds > _SLOW_RUN_SECONDS:
        print(
            f"There is no GPU, so this will take {duration(seconds)} to {duration(2 * seconds)}. --preset small and "
            "--preset cpu are sized for a laptop; give such a run a --run-dir of its own."
        )


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


class ProgressDisplay:
    def __init__(self, total: int, steps: int, warm_up_steps: int, label: str = "") -> None:
        """Steps up to `warm_up_steps` are collected without updates, so they say nothing of the time left."""
        self._total, self._warm_up_steps, self._label = total, warm_up_steps, label
        self._since, self._last_line, self._scores = (steps, time.monotonic()), time.monotonic(), ""
        layout = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {desc}"
        self._bar = tqdm(total=total, initial=steps, unit_scale=True, bar_format=layout, file=sys.stdout, disable=None)

    def show(self, steps: int, row: Metrics | None) -> None:
        now = time.monotonic()
        speed = (steps - self._since[0]) / max(now - self._since[1], 1e-9)
        status = f"{speed:,.0f} steps/s"
        if steps <= self._warm_up_steps:
            self._since, status = (steps, now), "filling the replay buffer"
        elif speed:
            status += f", {duration((self._total - steps) / speed)} left"
        if row:
            self._scores = _scores(row)
        if not self._bar.disable:
            self._bar.set_description_str(status + self._scores, refresh=bool(row))
            self._bar.update(steps - self._bar.n)
        elif row or now - self._last_line > _SECONDS_BETWEEN_LINES:
            print(f"{self._label}step {steps:,} of {self._total:,}: {status}{self._scores}", flush=True)
            self._last_line = now

    def close(self) -> None:
        self._bar.close()


def _scores(row: Metrics) -> str:
    text = ""
    if "eval/episode_success" in row:
        text = f", SR {row['eval/episode_success_any']:.2f}, GO {row['eval/episode_success']:.1f}"
    lost = row.get("training/blowups", 0) + row.get("eval/blowups", 0)
    return text + (f", {lost:,.0f} episodes became non-finite" if lost else "")
