"""Several seeds of one run in one compiled program, which `vmap` makes of the trainer's own."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..data.replay import ReplayBuffer
from .algorithm import Metrics, Params
from .devices import to_host
from .evaluation import Rollouts, Unroll, first_episodes
from .loop import Loop, Progress
from .rollout import gathered
from .trainer import EVALUATE, Trainer, TrainState

# All seeds write the same slot. With a cursor for each, a write would be a scatter and not a slice.
_REPLAY_AXES: Any = ReplayBuffer(*[0] * 5, cursor=None, size=None)  # type: ignore[arg-type, misc]
_STATE_AXES: Any = TrainState(0, 0, _REPLAY_AXES)  # type: ignore[arg-type]
# The rest is for the programs' temporary arrays.
_MEMORY_FOR_STATES = 0.75


def seeds_that_fit(trainer: Trainer) -> int:
    """Beside one more, whose state is copied out to be saved."""
    each = trainer.replay_bytes() + trainer.network_bytes()
    return max(int(_MEMORY_FOR_STATES * trainer.devices.memory() // each) - 1, 1)


class SeedStack(Trainer):
    """A trainer whose states and metrics have the seeds first."""

    def __init__(self, trainer: Trainer, seeds: Sequence[int]) -> None:
        vars(self).update(vars(trainer))
        self.seeds, self._single = list(seeds), trainer

    def stacked(self, states: Iterable[TrainState]) -> TrainState:
        """It holds one of the states at a time."""
        stack = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self._batched(self.shapes, _STATE_AXES))
        for place, state in enumerate(states):
            stack = _with_seed(stack, state, place)
        return jax.device_put(stack, self.devices.repeated)

    def start(self) -> TrainState:
        return self.stacked(self._single.for_seed(seed).start() for seed in self.seeds)

    def unrolls(self, params: Params, iteration: int) -> Iterator[Unroll]:
        """Of an evaluation."""
        shapes = self._batched(jax.eval_shape(self.evaluators.unstarted), 0)
        episodes = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        program = self._programs.get("evaluation", self._programs["unroll"])
        for part in itertools.count():
            episodes, seen = program(self._seeds(EVALUATE, iteration, part), self.devices.put(0), params, episodes)
            yield to_host(_gathered_by_seed(seen))

    def _seeds(self, purpose: int, iteration: int, part: int = 0) -> jax.Array:
        return self.devices.put([[seed, purpose, iteration, part] for seed in self.seeds])

    def _lowered(self, name: str, program: Any, *arguments: Any) -> tuple[str, jax.stages.Lowered]:
        axes = [_REPLAY_AXES if isinstance(each, ReplayBuffer) else 0 for each in arguments]
        if name in ("unroll", "evaluation", "practice"):
            # Whether to explore is one flag for all seeds.
            axes[1] = None
        results, donated = {"store": ((_REPLAY_AXES, 0), 0), "update": (0, 1)}.get(name, (0, ()))
        batched = jax.vmap(program, tuple(axes), results)
        program = jax.jit(batched, donate_argnums=donated, out_shardings=self.devices.repeated)
        return name, program.lower(*map(self._batched, arguments, axes))

    def _use_programs(self) -> None:
        """The workers keep their own, for a seed that trains alone."""

    def _batched(self, shapes: Any, axes: Any) -> Any:
        def shape(leaf: Any, axis: int | None) -> jax.ShapeDtypeStruct:
            seeds = () if axis is None else (len(self.seeds),)
            return jax.ShapeDtypeStruct((*seeds, *leaf.shape), leaf.dtype, sharding=self.devices.repeated)

        return _map_by_axis(shape, axes, shapes)


class Lockstep:
    """The seeds' state. The first loop to ask for an iteration or an evaluation runs it for them all."""

    def __init__(self, trainer: SeedStack, state: TrainState) -> None:
        self.trainer, self.state = trainer, state
        self._iteration: tuple[int, Metrics, float] = (-1, {}, 0.0)
        self._evaluation: tuple[int, Sequence[Iterator[Unroll]]] = (-1, ())

    def iterate(self, place: int, iteration: int) -> tuple[Metrics, float]:
        if self._iteration[0] != iteration:
            started = time.perf_counter()
            self.state, outcome = self.trainer.iterate(self.state, iteration)
            self._iteration = iteration, outcome, time.perf_counter() - started
        return jax.tree.map(lambda leaf: leaf[place], self._iteration[1]), self._iteration[2]

    def evaluate(self, place: int, iteration: int) -> Rollouts:
        if self._evaluation[0] != iteration:
            unrolls = self.trainer.unrolls(self.state.learner.params, iteration)
            self._evaluation = iteration, itertools.tee(unrolls, len(self.trainer.seeds))
        own = (jax.tree.map(lambda leaf: leaf[place], part) for part in self._evaluation[1][place])
        return first_episodes(own, self.trainer.evaluators.simulator.rules)


class SeedLoop(Loop):
    """One seed's loop. Its `walltime` is the time that all the seeds took together."""

    def __init__(self, together: Lockstep, place: int, progress: Progress) -> None:
        super().__init__(together.trainer, None, progress)
        self._together, self._place = together, place

    def _training_metrics(self) -> Metrics:
        return super()._training_metrics() | {"training/seeds_together": len(self._together.trainer.seeds)}

    @property
    def state(self) -> TrainState:
        return _one_seed(self._together.state, self._place)

    @property
    def params(self) -> Params:
        return jax.tree.map(lambda leaf: leaf[self._place], to_host(self._together.state.learner.params))

    def _outcome(self) -> tuple[Metrics, float]:
        return self._together.iterate(self._place, self.progress.iterations)

    def _rollouts(self) -> Rollouts:
        return self._together.evaluate(self._place, self.progress.iterations)


def _map_by_axis(function: Any, axes: Any, *trees: Any) -> Any:
    """`function(*leaves, axis)`, where `axes` is a prefix of the trees, as for `vmap`."""

    def below(axis: int | None, *branches: Any) -> Any:
        return jax.tree.map(lambda *leaves: function(*leaves, axis), *branches)

    return jax.tree.map(below, axes, *trees, is_leaf=lambda axis: axis is None)


def _set_seed(stack: TrainState, state: TrainState, place: int) -> TrainState:
    return _map_by_axis(
        lambda old, new, axis: new if axis is None else old.at[place].set(new), _STATE_AXES, stack, state
    )


@jax.jit
def _one_seed(stack: TrainState, place: int) -> TrainState:
    return _map_by_axis(lambda leaf, axis: leaf if axis is None else leaf[place], _STATE_AXES, stack)


_with_seed = jax.jit(_set_seed, donate_argnums=0)
_gathered_by_seed = jax.jit(jax.vmap(lambda seen: gathered(seen, False)))
