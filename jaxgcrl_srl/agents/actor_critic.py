"""A maximum-entropy actor with a learned temperature, on top of any goal-conditioned critic."""

import abc
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import jax
import jax.numpy as jnp
import optax
from brax.envs import Env
from jax.typing import ArrayLike

from ..data.relabeler import GoalSources, sample_goals
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..errors import UserError, require_order, require_range
from ..networks.actor import Actor, squashed_sample
from ..networks.features import Features
from ..networks.layers import fused_gradients, joined, run
from ..training.algorithm import Learner, Metrics, Params
from ..training.devices import mean_of_devices
from . import contract
from . import presets as tables
from .agent import Agent, chosen_settings

AgentType = TypeVar("AgentType", bound="PaperActorCritic")
WIDEST = 16_384


@dataclass(frozen=True, kw_only=True)
class PaperActorCritic(Agent, abc.ABC):
    """What SRL and scaled CRL share. A subclass supplies `init_critic`, `sample`, `critic_loss` and `value`.

    Every method is pure, and is compiled. An "action" is a whole chunk, flattened, of `action_size(task)` numbers.
    """

    depth: int = 8
    """Layers in each network's residual blocks, four to a block. The paper tries 4, 8, 16 and 32."""
    h_dim: int = 256
    """Width of the networks."""
    compute_dtype: Literal["float32", "bfloat16"] = "float32"
    """The type of the hidden layers' products. Inputs, normalisation, logits, losses and parameters keep 32 bits."""
    batch_size: int = 512
    """Samples in an update, over all devices."""
    steps_per_update: float = 40.0
    """Environment steps collected for each update."""
    discounting: float = 0.999
    """The discount γ."""
    future_discounting: float | None = None
    """The γ of the geometric distance to a future goal. By default, --discounting."""
    policy_lr: float = 3e-4
    """Adam's learning rate for the actor."""
    critic_lr: float = 3e-4
    """Adam's learning rate for the critic."""
    alpha_lr: float = 3e-4
    """Adam's learning rate for the temperature."""
    target_entropy: float = -0.5
    """The entropy, for each action dimension, that the temperature steers the actor to."""
    chunk: int = 1
    """Actions that the actor gives at once, which are then played open loop."""
    unroll_length: int = 62
    """Steps of each environment between rounds of updates."""
    min_replay_size: int = 1000
    """Steps of each environment to collect before the first update."""
    max_replay_size: int = 10_000
    """Steps of each environment that the replay buffer holds."""
    sample_window: int = 1000
    """A sample sees a random window of this many stored steps, as in JaxGCRL. With 0, the rest of its episode."""
    random_share: float = 0.0
    """Fraction of goals that are a random stored state."""
    random_goals: Literal["window", "anywhere"] = "window"
    """Random goals come from the sample's own window of its own environment, or from any environment."""
    fixed_starts: bool = True
    """While collecting, each environment keeps one start and goal for the whole run, as in JaxGCRL."""

    presets: ClassVar = tables.ACTOR_CRITIC
    # JaxGCRL's own `run.py` reads this of every agent.
    train_step_multiplier: ClassVar[int] = 1

    def __post_init__(self) -> None:
        # A dataclass takes each default from its first base, even where a later base has overridden it.
        for field in dataclasses.fields(self):
            if field.name not in getattr(self, "_named", ()) and getattr(self, field.name) is field.default:
                vars(self)[field.name] = getattr(type(self), field.name)
        require_range(self, "unroll_length max_replay_size", 1)
        require_range(self, "depth chunk", 1, 2048)
        require_range(self, "h_dim", 1, WIDEST)
        require_range(self, "batch_size", 1, 2**20)
        require_range(self, "policy_lr critic_lr", 0, strict=True)
        require_range(self, "steps_per_update", 1e-3)
        require_range(self, "alpha_lr min_replay_size sample_window", 0)
        require_range(self, "discounting future_discounting", 0, 1, strict=True)
        require_range(self, " ".join(self.shares), 0, 1)
        # No distribution on (−1, 1) has more entropy than log 2.
        require_range(self, "target_entropy", -10, 0.69)
        for name in ("min_replay_size", "unroll_length", "chunk"):
            require_order(self, name, "max_replay_size")
        if self.sample_window:
            require_order(self, "chunk", "sample_window")
        if (total := sum(self.shares.values())) > 1 + 1e-9:
            raise UserError(f"the --…-share flags add up to {total:.3g}; at most 1 is possible.")

    # What a subclass supplies.

    @abc.abstractmethod
    def init_critic(self, task: Task, key: jax.Array) -> Params:
        """The critic's parameters: nested dictionaries of arrays."""

    @abc.abstractmethod
    def sample(self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int, updates: ArrayLike = 0) -> Any:
        """For `critic_loss`: a named tuple, of `size` rows. The actor trains on its `state` and `actor_goal`."""

    @abc.abstractmethod
    def critic_loss(self, task: Task, critic: Params, batch: Any) -> tuple[jax.Array, Metrics]:
        """(the loss, metrics to log)."""

    @abc.abstractmethod
    def value(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goal: jax.Array) -> jax.Array:
        """What the actor maximises: [batch, ...] -> [batch]."""

    # Sampling.

    def draw(self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int) -> Steps:
        """Stored steps, each with its chunk of actions."""
        return replay.sample(task, key, size, self.chunk, self.sample_window)

    def goals(
        self, task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, dwell: int = 1, **sources: Any
    ) -> jax.Array:
        """Hindsight relabeling: [batch, dwell, G]. Future states, but for the fractions in `sources`."""
        return sample_goals(task, replay, steps, key, self._goal_sources(**sources), dwell)

    def _goal_sources(self, **shares: float) -> GoalSources:
        discount = self.future_discounting or self.discounting
        return GoalSources(discount, from_window=self.random_goals == "window", **shares)

    @property
    def shares(self) -> dict[str, float]:
        """The fraction of goals from each source. The rest are future states of the episode."""
        return {"random_share": self.random_share}

    def sources(self, updates: ArrayLike) -> dict[str, Any]:
        """The arguments of `goals` that mix the sources, after this many updates."""
        return self.shares

    @property
    def lookahead(self) -> int:
        """The longest trajectory that `sample` reads in one piece."""
        return 0

    # Learning.

    def init(self, task: Task, key: jax.Array) -> Learner:
        """The actor, the critic and the temperature are trained. Add to `params` whatever else is to be saved."""
        actor_key, critic_key = jax.random.split(key)
        inputs = self._actor_input(task, *task.split(jnp.zeros((1, task.observation_size))))
        params = {
            "actor": self._actor(task).init(actor_key, inputs)["params"],
            "critic": self.init_critic(task, critic_key),
            "log_alpha": jnp.zeros(()),
        }
        return Learner(params, {name: adam.init(params[name]) for name, adam in self._optimisers().items()})

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """One step for critic, actor and temperature. As in JaxGCRL, the actor sees the critic from before the step."""
        optimisers, params, states = self._optimisers(), dict(learner.params), {}
        trained = {name: params[name] for name in optimisers}
        with fused_gradients():
            gradients, metrics = mean_of_devices(jax.grad(self._loss, has_aux=True)(trained, params, task, batch, key))
        for name, adam in optimisers.items():
            steps, states[name] = adam.update(gradients[name], learner.optimiser[name])
            params[name] = optax.apply_updates(params[name], steps)
        return Learner(params, states), metrics

    @property
    def _splits_batch(self) -> bool:
        """Whether each device may take the gradient of its own rows. It may not if the loss compares rows, as CRL's."""
        return False

    def _loss(self, params: Params, fixed: Params, task: Task, batch: Any, key: jax.Array) -> tuple[jax.Array, Metrics]:
        """The three losses summed. Each has a gradient for its own `params` only, and reads the others in `fixed`."""
        critic_loss, metrics = self.critic_loss(task, params["critic"], batch)
        action, log_density = self.sample_action(task, params["actor"], batch.state, batch.actor_goal, key)
        value = self._actor_value(task, fixed, batch, action)
        # The paper's L_actor.
        actor_loss = jnp.mean(jnp.exp(fixed["log_alpha"]) * log_density - value)
        entropy = jax.lax.stop_gradient(-jnp.mean(log_density))
        alpha_loss = jnp.exp(params["log_alpha"]) * (entropy - self.target_entropy * self.action_size(task))
        losses = {"critic_loss": critic_loss, "actor_loss": actor_loss, "alpha_loss": alpha_loss}
        metrics = metrics | losses | {"entropy": entropy, "log_alpha": fixed["log_alpha"], "value": jnp.mean(value)}
        return critic_loss + actor_loss + alpha_loss, metrics

    def _actor_value(self, task: Task, params: Params, batch: Any, action: jax.Array) -> jax.Array:
        return self.objective(task, params["critic"], batch, action)

    def objective(self, task: Task, critic: Params, batch: Any, action: jax.Array) -> jax.Array:
        """`value` on the batch, with the actor's own actions."""
        return self.value(task, critic, batch.state, action, batch.actor_goal)

    def _optimisers(self) -> dict[str, optax.GradientTransformation]:
        rates = {"actor": self._schedule(self.policy_lr), "critic": self._schedule(self.critic_lr)}
        return {name: optax.adam(rate) for name, rate in (rates | {"log_alpha": self.alpha_lr}).items()}

    def _schedule(self, rate: float) -> optax.ScalarOrSchedule:
        return rate

    # Acting.

    def action_size(self, task: Task) -> int:
        return self.chunk * task.action_size

    def sample_action(
        self, task: Task, actor: Params, state: jax.Array, goal: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """(action, its log density)."""
        mean, log_std = self._policy(task, actor, state, goal)
        return squashed_sample(mean, log_std, key)

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        """[..., observation] -> [..., chunk, action]. With standard normal noise [..., chunk × action], a sample."""
        state, goal = task.split(observation)
        return self._chunk(task, params["actor"], self.shown(task, params, state), goal, noise)

    def _chunk(self, task: Task, actor: Params, state: jax.Array, goal: jax.Array, noise: Any) -> jax.Array:
        mean, log_std = self._policy(task, actor, state, goal)
        return jnp.tanh(mean + jnp.exp(log_std) * noise).reshape(*mean.shape[:-1], self.chunk, task.action_size)

    def act(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        """The first action of the chunk."""
        return self.act_chunk(task, params, observation, noise)[..., 0, :]

    def features(self, task: Task) -> Features:
        """How states and goals are given to the networks."""
        return Features(task)

    def shown(self, task: Task, params: Params, state: jax.Array) -> jax.Array:
        """A state as the actor and every function of the critic take it."""
        return state

    def _actor(self, task: Task) -> Actor:
        return Actor(self.h_dim, self.depth, self.action_size(task), self.compute_dtype)

    def _actor_input(self, task: Task, state: jax.Array, goal: jax.Array) -> jax.Array:
        features = self.features(task)
        return joined(features.state(state), features.goal_from(state, goal))

    def _policy(self, task: Task, actor: Params, state: jax.Array, goal: jax.Array) -> Any:
        return run(self._actor(task), actor, self._actor_input(task, state, goal))

    # Settings.

    def replace(self: AgentType, **changes: Any) -> AgentType:
        return type(self)(**chosen_settings(self) | changes)

    def for_env(self: AgentType, env: Env) -> AgentType:
        """With every setting that depends on the environment filled in."""
        return self

    def check(self, episode_steps: int) -> None:
        """Raises UserError if the settings cannot work with this many actions in an episode."""
        if self.chunk > episode_steps:
            raise UserError(f"--chunk {self.chunk} is longer than an episode of {episode_steps} actions.")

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
