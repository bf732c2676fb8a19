"""Survival Reinforcement Learning (Tiofack, Schramm, Le Hellard and Carpentier, arXiv 2605.31273)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from brax.envs import Env
from jax.typing import ArrayLike

from ..envs.task import Task
from ..errors import UserError, require_order, require_range, unknown_name
from ..survival import bin_edges, hazard_nll, q_value
from ..survival.hitting import first_match
from ..survival.value import log_arrival_value
from ..training.algorithm import Metrics, Params
from ..training.replay import Replay, Steps
from .actor_critic import ActorCritic
from .hazard_critic import HazardCritic
from .networks import run


class SurvivalBatch(NamedTuple):
    """The paper's tuples (s, a, g⁽ᵏ⁾, t_h or c, δ): [batch, ...]."""

    state: jax.Array
    action: jax.Array
    goals: jax.Array
    time: jax.Array
    event: jax.Array

    @property
    def actor_goal(self) -> jax.Array:
        return self.goals[:, 0]


@dataclass(frozen=True, kw_only=True)
class SRL(ActorCritic):
    """Survival RL: a critic that predicts when the goal will be reached and held for `dwell` steps."""

    dwell: int = 1
    """k, the number of steps in a row that count as reaching the goal."""
    horizon: int = 1000
    """H, the last time that the critic predicts."""
    num_bins: int | None = None
    """K, the number of time bins. By default the horizon, or the environment's own episode_length if that is less."""
    censoring: Literal["horizon", "observed"] = "horizon"
    """Censor every miss at the horizon, as for the paper's results, or where its path stops being observed."""
    tail: bool = False
    """Add to Q the cost of the steps beyond the horizon."""
    log_value: bool = False
    """The actor maximises log E[γᵀ] and not Q, which is flat for goals that are seldom reached. Not in the paper."""
    repr_dim: int = 128
    """Size of the critic's two embeddings."""
    basis_rank: int = 64
    """Number of vectors in the temporal basis."""
    current_share: float = 0.05
    """Share of goals that start at the sampled state itself."""
    random_share: float = 0.1
    """Share of goals that are a random stored state."""

    def __post_init__(self) -> None:
        require_range(self, "dwell horizon num_bins repr_dim basis_rank", 1)
        require_range(self, "current_share", 0, 1)
        require_order(self, "num_bins", "horizon")
        require_order(self, "dwell", "max_replay_size")
        if self.censoring not in ("horizon", "observed"):
            raise unknown_name("censoring", self.censoring, ("horizon", "observed"))
        if self.log_value and self.tail:
            raise UserError("--tail changes Q, which --log-value replaces. Add --no-log-value, or leave --tail out.")
        super().__post_init__()

    @property
    def shares(self) -> dict[str, float]:
        return super().shares | {"current_share": self.current_share}

    @property
    def lookahead(self) -> int:
        """A hit at T = H needs k more steps of path."""
        return self.horizon + self.dwell

    @property
    def next_goal_rate(self) -> float:
        """A new goal that cuts a stay short counts against the old one, so the chance is spread over the dwell."""
        return self.next_goal_chance / self.dwell

    @property
    def edges(self) -> jax.Array:
        return bin_edges(self.horizon, self.num_bins or self.horizon)

    def for_env(self, env: Env) -> "SRL":
        own_length = getattr(env, "episode_length", None) or self.horizon
        return self.replace(num_bins=self.num_bins or min(self.horizon, int(own_length)))

    def check(self, episode_steps: int) -> None:
        if self.dwell > episode_steps:
            raise UserError(
                f"--dwell {self.dwell} is longer than an episode of {episode_steps} actions, so no goal could be "
                "reached. Lower it, or raise --episode-length."
            )

    def init_critic(self, task: Task, key: jax.Array) -> Params:
        state, action = jnp.zeros((1, task.state_dim)), jnp.zeros((1, task.action_size))
        inputs = self._critic_inputs(task, state, action, jnp.zeros((1, self.dwell, task.goal_size)))
        return self._critic().init(key, *inputs)["params"]

    def sample(self, task: Task, replay: Replay, key: jax.Array, size: int, updates: ArrayLike = 0) -> SurvivalBatch:
        step_key, goal_key = jax.random.split(key)
        steps = replay.sample(task, step_key, size)
        goals = self.goals(task, replay, steps, goal_key, dwell=self.dwell, **self.sources(updates))
        return SurvivalBatch(steps.state, steps.action, goals, *self.label(task, replay, steps, goals))

    def label(self, task: Task, replay: Replay, steps: Steps, goals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(time, event), measured on the path wherever the goals came from: a future goal is usually entered early."""

        def measure(step: Steps, sequence: jax.Array) -> tuple[jax.Array, jax.Array]:
            return first_match(replay.path(step.env, step.slot, self.lookahead), sequence, task.reached, step.length)

        time, event = jax.vmap(measure)(steps, goals)
        # After a fall the goal is never reached, so more is known than the path shows.
        never = ~event & (steps.fell | (self.censoring == "horizon"))
        return jnp.where(never, self.horizon, time), event

    def critic_loss(self, task: Task, critic: Params, batch: SurvivalBatch) -> tuple[jax.Array, Metrics]:
        logits = self.logits(task, critic, batch.state, batch.action, batch.goals)
        return jnp.mean(hazard_nll(logits, batch.time, batch.event, self.edges)), {"event_rate": batch.event.mean()}

    def value(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goal: jax.Array) -> jax.Array:
        """Q for the sequence (g, …, g): get there and stay."""
        logits = self.logits(task, critic, state, action, jnp.repeat(goal[:, None], self.dwell, axis=1))
        if self.log_value:
            return log_arrival_value(logits, self.edges, self.discounting)
        return q_value(logits, self.edges, self.discounting, self.tail)

    def logits(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goals: jax.Array) -> jax.Array:
        """[batch, state], [batch, action], [batch, k, G] -> [batch, K+1]."""
        return run(self._critic(), critic, *self._critic_inputs(task, state, action, goals))

    def _critic(self) -> HazardCritic:
        return HazardCritic(self.h_dim, self.depth, self.repr_dim, self.basis_rank, len(self.edges) - 1)

    def _critic_inputs(
        self, task: Task, state: jax.Array, action: jax.Array, goals: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        features = self.features(task)
        state_action = jnp.concatenate([features.state(state), action], axis=-1)
        return state_action, features.goal_from(state[:, None], goals).reshape(len(state), -1)
