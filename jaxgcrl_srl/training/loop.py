"""The training loop, on the host: it counts, evaluates, and notices when a run has gone wrong."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from .algorithm import Metrics, Params
from .devices import to_host
from .evaluation import Arrivals, Diverged, Rollouts, dwell_in_steps, goal_test_doubts, summarise
from .trainer import Trainer, TrainState

log = logging.getLogger(__name__)

_FEW_MOVES = 0.1


@dataclass
class Progress:
    """The part of a run's state that is on the host. A checkpoint holds it as JSON."""

    iterations: int = 0
    walltime: float = 0.0
    """Seconds spent collecting and learning; not compiling, evaluating or saving."""
    episodes: int = 0
    blowups: int = 0
    recent_episodes: int = 0
    recent_moves: int = 0
    """The finite episodes that have ended since the last evaluation, and those of them whose achieved goal moved."""
    losses: dict[str, float] = field(default_factory=dict)
    """Summed over the iterations that have learned since the last evaluation."""
    loss_count: int = 0
    rows: list[Metrics] = field(default_factory=list)
    """One for each evaluation: the lines of metrics.jsonl."""
    doubts: list[str] = field(default_factory=list)
    """What may make the run's results wrong. Its config.json and every report repeat them."""


class Loop:
    def __init__(self, trainer: Trainer, state: Any, progress: Progress) -> None:
        self.trainer, self._state, self.progress = trainer, state, progress
        self.arrivals: Arrivals | None = None
        """Of the latest evaluation."""
        self._was_stuck = False

    @property
    def steps(self) -> int:
        return self.progress.iterations * self.trainer.schedule.steps_per_iteration

    @property
    def state(self) -> TrainState:
        return self._state

    @property
    def params(self) -> Params:
        return to_host(self.state.learner.params)

    def run(self) -> Iterator[Metrics | None]:
        """Yields None after each iteration and a row after each evaluation. The run can be saved at every yield."""
        schedule, progress = self.trainer.schedule, self.progress
        while True:
            if schedule.evaluates_after(progress.iterations) and progress.loss_count:
                yield self._evaluate()
            if progress.iterations >= schedule.iterations:
                return
            self._iterate()
            yield None

    def _iterate(self) -> None:
        progress, (outcome, seconds) = self.progress, self._outcome()
        progress.walltime += seconds
        progress.iterations += 1
        progress.episodes += int(outcome["episodes"])
        progress.recent_episodes += int(outcome["episodes"] - outcome["blowups"])
        progress.recent_moves += int(outcome["moved"])
        progress.blowups += int(outcome["blowups"])
        if "losses" not in outcome:
            return
        if not outcome["finite"]:
            raise Diverged(f"the loss is not finite (NaN or infinity) at step {self.steps:,}.")
        progress.loss_count += 1
        for name, value in outcome["losses"].items():
            progress.losses[name] = progress.losses.get(name, 0.0) + float(value)

    def _outcome(self) -> tuple[Metrics, float]:
        """Of the next iteration, and its seconds."""
        started = time.perf_counter()
        self._state, outcome = self.trainer.iterate(self._state, self.progress.iterations)
        return outcome, time.perf_counter() - started

    def _rollouts(self) -> Rollouts:
        return self.trainer.evaluate(self._state.learner.params, self.progress.iterations)

    def _evaluate(self) -> Metrics:
        trainer, progress, started = self.trainer, self.progress, time.perf_counter()
        rollouts = self._rollouts()
        self.arrivals, repeat = Arrivals.of(rollouts), trainer.config.action_repeat
        # The relabeler sees only the last of an action's repeated steps.
        for doubt in goal_test_doubts(rollouts) if repeat == 1 else ():
            if doubt not in progress.doubts:
                log.warning(doubt)
                progress.doubts.append(doubt)
        row = {
            "step": self.steps,
            **summarise(rollouts, dwell_in_steps(getattr(trainer.agent, "dwell", 1), repeat)),
            "eval/epoch_eval_time": time.perf_counter() - started,
            **self._training_metrics(),
        }
        progress.rows.append(row)
        progress.losses, progress.loss_count, progress.recent_episodes, progress.recent_moves = {}, 0, 0, 0
        self._warn_if_stuck(row)
        return row

    def _warn_if_stuck(self, row: Metrics) -> None:
        moved, trivial = row.get("training/moved_fraction", 1), row.get("training/trivial_goal_fraction", 0)
        if moved < _FEW_MOVES and not self._was_stuck:
            self._was_stuck = True
            log.warning(
                f"the achieved goal moved in only {moved:.0%} of the latest episodes, and {trivial:.0%} of the "
                "hindsight goals are met before any action. So there is little to learn from, as when a hand seldom "
                "finds its object. See docs/tutorial.md."
            )

    def _training_metrics(self) -> Metrics:
        progress, schedule = self.progress, self.trainer.schedule
        last = progress.rows[-1] if progress.rows else {"step": 0, "training/walltime": 0.0}
        episodes = progress.recent_episodes
        return {
            **({"training/moved_fraction": progress.recent_moves / episodes} if episodes else {}),
            "training/envsteps": self.steps,
            "training/gradient_steps": (progress.iterations - schedule.warm_up) * schedule.updates_per_iteration,
            "training/episodes": progress.episodes,
            "training/blowups": progress.blowups,
            "training/sps": (self.steps - last["step"]) / (progress.walltime - last["training/walltime"]),
            "training/walltime": progress.walltime,
            **{f"training/{name}": total / progress.loss_count for name, total in sorted(progress.losses.items())},
        }
