"""The training loop, on the host: it counts, evaluates, and notices when a run has gone wrong."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..errors import RunError
from .algorithm import Metrics, Params
from .devices import to_host
from .evaluation import GOAL_TESTS_DISAGREE, Arrivals, goal_tests_disagree, intact, summarise
from .trainer import Trainer, TrainState

log = logging.getLogger(__name__)


@dataclass
class Progress:
    """The part of a run's state that is on the host. A checkpoint holds it as JSON."""

    iterations: int = 0
    walltime: float = 0.0
    """Seconds spent collecting and learning; not compiling, evaluating or saving."""
    episodes: int = 0
    blowups: int = 0
    losses: dict[str, float] = field(default_factory=dict)
    """Summed over the iterations that have learned since the last evaluation."""
    loss_count: int = 0
    rows: list[Metrics] = field(default_factory=list)
    """One for each evaluation: the lines of metrics.jsonl."""


class Loop:
    def __init__(self, trainer: Trainer, state: TrainState, progress: Progress) -> None:
        self.trainer, self.state, self.progress = trainer, state, progress
        self.arrivals: Arrivals | None = None
        """Of the latest evaluation."""
        self._warned = False

    @property
    def steps(self) -> int:
        return self.progress.iterations * self.trainer.schedule.steps_per_iteration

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
        progress, started = self.progress, time.perf_counter()
        self.state, outcome = self.trainer.iterate(self.state, progress.iterations)
        progress.walltime += time.perf_counter() - started
        progress.iterations += 1
        progress.episodes += int(outcome["episodes"])
        progress.blowups += int(outcome["blowups"])
        if "losses" not in outcome:
            return
        if not outcome["finite"]:
            raise RunError(f"the loss is not finite (NaN or infinity) at step {self.steps:,}.")
        progress.loss_count += 1
        for name, value in outcome["losses"].items():
            progress.losses[name] = progress.losses.get(name, 0.0) + float(value)

    def _evaluate(self) -> Metrics:
        trainer, progress, started = self.trainer, self.progress, time.perf_counter()
        rollouts = trainer.evaluate(self.state.learner.params, progress.iterations)
        self.arrivals = Arrivals.of(intact(rollouts).inside, trainer.config.action_repeat)
        # The relabeler sees only the last of an action's repeated steps.
        if not self._warned and trainer.config.action_repeat == 1 and goal_tests_disagree(rollouts):
            self._warned = True
            log.warning(GOAL_TESTS_DISAGREE)
        dwell = getattr(trainer.agent, "dwell", 1)
        row = {
            "step": self.steps,
            **summarise(rollouts, dwell, trainer.config.action_repeat),
            "eval/epoch_eval_time": time.perf_counter() - started,
            **self._training_metrics(),
        }
        progress.rows.append(row)
        progress.losses, progress.loss_count = {}, 0
        return row

    def _training_metrics(self) -> Metrics:
        progress, schedule = self.progress, self.trainer.schedule
        last = progress.rows[-1] if progress.rows else {"step": 0, "training/walltime": 0.0}
        return {
            "training/envsteps": self.steps,
            "training/gradient_steps": (progress.iterations - schedule.warm_up) * schedule.updates_per_iteration,
            "training/episodes": progress.episodes,
            "training/blowups": progress.blowups,
            "training/sps": (self.steps - last["step"]) / (progress.walltime - last["training/walltime"]),
            "training/walltime": progress.walltime,
            **{f"training/{name}": total / progress.loss_count for name, total in sorted(progress.losses.items())},
        }
