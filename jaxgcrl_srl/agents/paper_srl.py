"""Survival Reinforcement Learning as published (Tiofack, Schramm, Le Hellard and Carpentier, arXiv 2605.31273)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from brax.envs import Env
from jax.typing import ArrayLike

from ..data.relabeler import hitting_times
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..errors import UserError, require_order, require_range, unknown_name
from ..networks.hazard_critic import HazardCritic, Prediction
from ..networks.layers import LAYERS_IN_A_BLOCK, joined, run
from ..survival import bin_edges, hazard_nll, q_value
from ..training.algorithm import Metrics, Params
from .actor_critic import ActorCritic, AgentType
from .checks import WIDEST
from .presets import for_a_survival_critic


class SurvivalBatch(NamedTuple):
    """The paper's tuples (s, a, g⁽ᵏ⁾, t_h or c, δ): [batch, ...]."""

    state: jax.Array
    action: jax.Array
    goals: jax.Array
    time: jax.Array
    event: jax.Array
    extra: Any = None
    """What else `label` gives, for a loss of a subclass's own."""
    later_state: Any = None
    later: Any = None
    soft_label: Any = None
    """Under `--backup`: the state from which a forecast completes the label, when that is, and the result."""

    @property
    def actor_goal(self) -> jax.Array:
        return self.goals[:, 0]


@dataclass(frozen=True, kw_only=True)
class PaperSRL(ActorCritic):
    """A critic that predicts when the goal will be reached and held for `dwell` steps."""

    dwell: int = 1
    """k, the number of steps in a row that count as reaching the goal."""
    horizon: int = 1000
    """H, the last time that the critic predicts."""
    num_bins: int | None = None
    """K, the number of time bins. By default the horizon, or the environment's own episode_length if that is less."""
    censoring: Literal["horizon", "observed"] = "horizon"
    """Censor every miss at the horizon, as for the paper's results, or where its trajectory stops being observed."""
    tail: bool = False
    """Add to Q the cost of the steps beyond the horizon."""
    repr_dim: int = 128
    """Size of the critic's two embeddings."""
    basis_rank: int = 64
    """Number of vectors in the temporal basis."""
    encoder_stem: bool = False
    """Give encoders of fewer than four layers a stem as well, as deeper ones have. The published ones have none."""
    current_share: float = 0.05
    """Fraction of goals that start at the sampled state itself."""
    random_share: float = 0.1
    """Fraction of goals that are a random stored state."""

    forecasts = True
    built_in_presets: ClassVar = staticmethod(for_a_survival_critic)

    def sample(
        self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int, updates: ArrayLike = 0
    ) -> SurvivalBatch:
        step_key, goal_key = jax.random.split(key)
        steps = self.draw(task, replay, step_key, size)
        goals = self.goals(task, replay, steps, goal_key, self.dwell, **self.sources(updates))
        return self._batch(task, replay, steps, goals)

    def _batch(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> SurvivalBatch:
        return SurvivalBatch(steps.state, steps.action, goals, *self.label(task, replay, steps, goals))

    def label(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> tuple[Any, ...]:
        """(time, event)."""
        return hitting_times(task, replay, steps, goals, self.horizon, self.censoring == "horizon")

    def critic_loss(self, task: Task, critic: Params, batch: SurvivalBatch) -> tuple[jax.Array, Metrics]:
        losses = self.losses(task, self.predict(task, critic, batch.state, batch.action, batch.goals), batch)
        return sum(losses.values(), jnp.zeros(())), losses | {"event_rate": batch.event.mean()}

    def losses(self, task: Task, prediction: Prediction, batch: SurvivalBatch) -> dict[str, jax.Array]:
        """The paper's L_hazard."""
        return {"hazard_loss": jnp.mean(hazard_nll(prediction.logits, batch.time, batch.event, self.edges))}

    def value(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goal: jax.Array) -> jax.Array:
        return self.value_of(self.predict(task, critic, state, action, self.held(goal)).logits)

    def value_of(self, logits: jax.Array) -> jax.Array:
        """The paper's Q."""
        return q_value(logits, self.edges, self.discounting, self.tail)

    def held(self, goal: jax.Array) -> jax.Array:
        """The sequence (g, …, g): get there and stay. [batch, G] -> [batch, k, G]."""
        return jnp.repeat(goal[:, None], self.dwell, axis=1)

    def hazards(
        self, task: Task, params: Params, state: jax.Array, goal: jax.Array, action: jax.Array | None = None
    ) -> jax.Array:
        """The logits for holding a goal, from a state as the environment gives it. By default the policy acts."""
        if action is None:
            action = self.act_chunk(task, params, jnp.concatenate([state, goal], axis=-1)).reshape(len(state), -1)
        task, action = task.with_moments(params), self.own_action(task, state, action)
        return self.predict(task, params["critic"], self.inputs(task).normalised(state), action, self.held(goal)).logits

    # The network.

    def init_critic(self, task: Task, key: jax.Array) -> Params:
        state, action = jnp.zeros((1, task.state_dim)), jnp.zeros((1, self.action_size(task)))
        route = self.new_route(task, key)
        inputs = self._critic_inputs(task, route, state, action, jnp.zeros((1, self.dwell, task.goal_size)))
        return self._critic().init(key, *inputs)["params"] | route

    def predict(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goals: jax.Array) -> Prediction:
        """From [batch, state], [batch, action] and [batch, k, G]."""
        return run(self._critic(), critic, *self._critic_inputs(task, critic, state, action, goals))

    def _critic(self) -> HazardCritic:
        layers = self.depth // 2
        after_the_first = layers if layers >= LAYERS_IN_A_BLOCK or self.encoder_stem else max(layers - 1, 0)
        return HazardCritic(
            self.h_dim,
            self.depth,
            after_the_first,
            self.repr_dim,
            self.basis_rank,
            len(self.edges) - 1,
            self.compute_dtype,
        )

    def _critic_inputs(
        self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goals: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        inputs = self.routed_inputs(task, critic)
        state_action = joined(inputs.state(state), action)
        return state_action, inputs.goal(state[:, None], goals).reshape(len(state), -1)

    # Settings.

    @property
    def edges(self) -> jax.Array:
        """The times at which the bins end, after a 0: one for each logit."""
        return bin_edges(self.horizon, self.num_bins or self.horizon)

    def sources(self, updates: ArrayLike = 0) -> dict[str, Any]:
        return super().sources(updates) | {"current_share": self.current_share}

    @property
    def lookahead(self) -> int:
        """A hit at T = H needs k more steps of trajectory."""
        return self.horizon + self.dwell

    def for_env(self: AgentType, env: Env) -> AgentType:
        assert isinstance(self, PaperSRL)
        own_length = getattr(env, "episode_length", None) or self.horizon
        return replace(self, num_bins=self.num_bins or min(self.horizon, int(own_length)))

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "dwell", 1, 2048)
        require_range(self, "horizon num_bins", 1, 100_000)
        require_range(self, "repr_dim basis_rank", 1, WIDEST)
        require_order(self, "num_bins", "horizon")
        require_order(self, "dwell", "max_replay_size")
        if self.sample_window:
            require_order(self, "dwell", "sample_window")
        if self.censoring not in ("horizon", "observed"):
            raise unknown_name("censoring", self.censoring, ("horizon", "observed"))

    def check(self, episode_steps: int) -> None:
        super().check(episode_steps)
        if self.dwell > episode_steps:
            raise UserError(
                f"--dwell {self.dwell} is longer than an episode of {episode_steps} actions, so no goal could be "
                "reached. Lower it, or raise --episode-length."
            )
