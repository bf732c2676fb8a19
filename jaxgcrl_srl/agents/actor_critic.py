"""A maximum-entropy actor with a learned temperature, on top of any goal-conditioned critic."""

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import optax
from brax.envs import Env
from jax.typing import ArrayLike

from ..envs.task import Task
from ..errors import UserError, require_order, require_range
from ..training import contract
from ..training.algorithm import Learner, Metrics, Params
from ..training.replay import Replay, Steps
from .features import Features
from .goals import choose_goals
from .moments import no_moments, standardised, with_batch
from .networks import Actor, run, squashed_sample

AgentType = TypeVar("AgentType", bound="ActorCritic")

_ANNEALED_RATE = 0.1


@dataclass(frozen=True, kw_only=True)
class ActorCritic(abc.ABC):
    """A subclass supplies the critic: `init_critic`, `sample`, `critic_loss` and `value`."""

    depth: int = 8
    """Layers in each network's residual blocks, four to a block. The paper tries 4, 8, 16 and 32."""
    h_dim: int = 256
    """Width of the networks."""
    batch_size: int = 512
    """Samples in an update, over all devices."""
    steps_per_update: float = 40.0
    """Environment steps collected for each update."""
    discounting: float = 0.999
    """The discount γ, also of the distance to a future goal."""
    policy_lr: float = 3e-4
    """Adam's learning rate for the actor."""
    critic_lr: float = 3e-4
    """Adam's learning rate for the critic."""
    alpha_lr: float = 3e-4
    """Adam's learning rate for the temperature."""
    target_entropy: float = -0.5
    """The entropy, for each action dimension, that the temperature steers the actor to."""
    unroll_length: int = 62
    """Steps of each environment between rounds of updates."""
    min_replay_size: int = 1000
    """Steps of each environment to collect before the first update."""
    max_replay_size: int = 10_000
    """Steps of each environment that the replay holds."""
    relative_goals: bool = False
    """Show the networks the goal's direction and distance too. Not in the paper."""
    standard_states: bool = False
    """Show the networks each state less its running mean, over its standard deviation. Not in the paper."""
    mind_falls: bool = False
    """Use a nearby or random goal where a future one would lie past a fall. Not in the paper."""
    random_share: float = 0.0
    """Share of goals that are a random stored state."""
    nearby_share: float = 0.0
    """Share of goals that lie from the state as another sample's future goal does from its own. Not in the paper."""
    commanded_share: float = 0.0
    """Share of goals that are the one which the episode was pursuing. Not in the paper."""
    next_goal_chance: float = 0.0
    """While collecting, the chance that a step (or a dwell) in the goal brings a new goal. Not in the paper."""
    actor_averaging: float = 0.0
    """Act with a running average of the actor, which keeps this much of itself at each update. Not in the paper."""
    anneal_steps: int = 0
    """Over this many steps the networks' learning rates fall to a tenth. 0 keeps them constant, as in the paper."""
    more_commanded: float = 0.0
    """Share of the other goals that give way to commanded ones, in the course of --anneal-steps. Not in the paper."""

    # JaxGCRL's own `run.py` reads this of every agent.
    train_step_multiplier: ClassVar[int] = 1

    def __post_init__(self) -> None:
        require_range(self, "depth h_dim batch_size unroll_length max_replay_size", 1)
        require_range(self, "policy_lr critic_lr steps_per_update", 0, strict=True)
        require_range(self, "alpha_lr min_replay_size anneal_steps", 0)
        require_range(self, "discounting", 0, 1, strict=True)
        require_range(self, "random_share nearby_share commanded_share more_commanded next_goal_chance", 0, 1)
        require_range(self, "actor_averaging", 0, 0.99999)
        # No distribution on (−1, 1) has more entropy than log 2.
        require_range(self, "target_entropy", -10, 0.69)
        for name in ("min_replay_size", "unroll_length"):
            require_order(self, name, "max_replay_size")
        if (total := sum(self.shares.values())) > 1 + 1e-9:
            raise UserError(f"the --…-share flags add up to {total:.3g}; at most 1 is possible.")
        if self.more_commanded and not self.anneal_steps:
            raise UserError("--more-commanded grows over --anneal-steps, which is 0. Set that, or --more-commanded 0.")

    @property
    def shares(self) -> dict[str, float]:
        """Of each source of goals. The rest are later states of the episode."""
        return {name: getattr(self, name) for name in ("random_share", "nearby_share", "commanded_share")}

    def replace(self: AgentType, **changes: Any) -> AgentType:
        return dataclasses.replace(self, **changes)

    def for_env(self: AgentType, env: Env) -> AgentType:
        """With every setting that depends on the environment filled in."""
        return self

    def train_fn(
        self,
        config: Any,
        train_env: Env,
        eval_env: Env | None = None,
        randomization_fn: Callable[..., Any] | None = None,
        progress_fn: Callable[..., None] | None = None,
    ) -> tuple[contract.MakePolicy, Params, Metrics]:
        """Trains under JaxGCRL's agent contract, with its `RunConfig`. Returns (make_policy, params, metrics).

        After each evaluation it calls `progress_fn(step, metrics, make_policy, params, env, do_render)`.
        """
        return contract.train(self.for_env(train_env), config, train_env, eval_env, randomization_fn, progress_fn)

    @property
    def lookahead(self) -> int:
        return 0

    @property
    def next_goal_rate(self) -> float:
        return self.next_goal_chance

    def check(self, episode_steps: int) -> None:  # noqa: B027  (most critics work in episodes of any length)
        pass

    @abc.abstractmethod
    def init_critic(self, task: Task, key: jax.Array) -> Params: ...

    @abc.abstractmethod
    def sample(self, task: Task, replay: Replay, key: jax.Array, size: int, updates: ArrayLike = 0) -> Any:
        """A named tuple for `critic_loss`. The actor trains on its `state` and `actor_goal`."""

    @abc.abstractmethod
    def critic_loss(self, task: Task, critic: Params, batch: Any) -> tuple[jax.Array, Metrics]: ...

    @abc.abstractmethod
    def value(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goal: jax.Array) -> jax.Array:
        """What the actor maximises: [batch, ...] -> [batch]."""

    def goals(self, task: Task, replay: Replay, steps: Steps, key: jax.Array, **sources: Any) -> jax.Array:
        """`choose_goals`, with future goals drawn as the settings say."""
        return choose_goals(task, replay, steps, key, discount=self.discounting, mind_falls=self.mind_falls, **sources)

    def sources(self, updates: ArrayLike) -> dict[str, Any]:
        """The arguments of `goals` that mix the sources, after this many updates."""
        if not self.more_commanded:
            return self.shares
        progress = jnp.minimum(updates / self._anneal_updates, 1.0)
        return self.shares | {"more_commanded": self.more_commanded * progress}

    def features(self, task: Task) -> Features:
        return Features(task, self.relative_goals)

    def shown(self, task: Task, params: Params, state: jax.Array) -> jax.Array:
        """A state as the actor and every function of the critic take it."""
        return standardised(task, params["moments"], state) if self.standard_states else state

    def init(self, task: Task, key: jax.Array) -> Learner:
        actor_key, critic_key = jax.random.split(key)
        inputs = self._actor_input(task, *task.split(jnp.zeros((1, task.observation_size))))
        params = {
            "actor": self._actor(task).init(actor_key, inputs)["params"],
            "critic": self.init_critic(task, critic_key),
            "log_alpha": jnp.zeros(()),
        }
        if self.actor_averaging:
            params["averaged_actor"] = jax.tree.map(jnp.copy, params["actor"])
        if self.standard_states:
            params["moments"] = no_moments(task)
        return Learner(params, {name: adam.init(params[name]) for name, adam in self._optimisers().items()})

    def act(self, task: Task, params: Params, observation: jax.Array, noise: jax.Array | float = 0.0) -> jax.Array:
        actor = params["averaged_actor" if self.actor_averaging else "actor"]
        state, goal = task.split(observation)
        mean, log_std = self._policy(task, actor, self.shown(task, params, state), goal)
        return jnp.tanh(mean + jnp.exp(log_std) * noise)

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """One step for critic, actor and temperature. As in JaxGCRL, the actor sees the critic from before the step."""
        params, optimiser = dict(learner.params), {}
        if self.standard_states:
            params["moments"] = with_batch(params["moments"], batch.state)
        batch = batch._replace(state=self.shown(task, params, batch.state))
        gradients, metrics = jax.grad(self._loss, has_aux=True)(learner.params, task, batch, key)
        for name, adam in self._optimisers().items():
            steps, optimiser[name] = adam.update(gradients[name], learner.optimiser[name])
            params[name] = optax.apply_updates(learner.params[name], steps)
        if self.actor_averaging:
            averaged, rate = learner.params["averaged_actor"], 1 - self.actor_averaging
            params["averaged_actor"] = optax.incremental_update(params["actor"], averaged, rate)
        return Learner(params, optimiser), metrics

    def _loss(self, params: Params, task: Task, batch: Any, key: jax.Array) -> tuple[jax.Array, Metrics]:
        """The three losses summed; each has a gradient for its own weights only."""
        fixed = jax.lax.stop_gradient(params)
        critic_loss, metrics = self.critic_loss(task, params["critic"], batch)
        mean, log_std = self._policy(task, params["actor"], batch.state, batch.actor_goal)
        action, log_density = squashed_sample(mean, log_std, key)
        value = self.value(task, fixed["critic"], batch.state, action, batch.actor_goal)
        # The paper's L_actor.
        actor_loss = jnp.mean(jnp.exp(fixed["log_alpha"]) * log_density - value)
        entropy = jax.lax.stop_gradient(-jnp.mean(log_density))
        alpha_loss = jnp.exp(params["log_alpha"]) * (entropy - self.target_entropy * task.action_size)
        losses = {"critic_loss": critic_loss, "actor_loss": actor_loss, "alpha_loss": alpha_loss}
        metrics |= losses | {"entropy": entropy, "log_alpha": fixed["log_alpha"], "value": jnp.mean(value)}
        return critic_loss + actor_loss + alpha_loss, metrics

    def _optimisers(self) -> dict[str, optax.GradientTransformation]:
        actor, critic = self._annealed(self.policy_lr), self._annealed(self.critic_lr)
        return {"actor": optax.adam(actor), "critic": optax.adam(critic), "log_alpha": optax.adam(self.alpha_lr)}

    def _annealed(self, rate: float) -> optax.ScalarOrSchedule:
        return optax.cosine_decay_schedule(rate, self._anneal_updates, _ANNEALED_RATE) if self.anneal_steps else rate

    @property
    def _anneal_updates(self) -> int:
        return math.ceil(self.anneal_steps / self.steps_per_update)

    def _actor(self, task: Task) -> Actor:
        return Actor(self.h_dim, self.depth, task.action_size)

    def _actor_input(self, task: Task, state: jax.Array, goal: jax.Array) -> jax.Array:
        features = self.features(task)
        return jnp.concatenate([features.state(state), features.goal_from(state, goal)], axis=-1)

    def _policy(self, task: Task, actor: Params, state: jax.Array, goal: jax.Array) -> Any:
        return run(self._actor(task), actor, self._actor_input(task, state, goal))
