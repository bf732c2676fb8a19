"""A maximum-entropy actor with a learned temperature, on top of any goal-conditioned critic.

`train_step` is one whole update, from top to bottom. With every extension off it is the paper's.
"""

import abc
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import jax
import jax.numpy as jnp
import optax
from brax.envs import Env
from jax.typing import ArrayLike

from ..data import exploration
from ..data.relabeler import GoalSources, sample_goals
from ..data.replay import ReplayBuffer, Steps
from ..envs.servos import action_window
from ..envs.task import Task
from ..errors import UserError, flag
from ..networks.actor import Actor, squashed_sample
from ..networks.inputs import Inputs, RelativeInputs, RoutedInputs, no_moments, with_batch
from ..networks.layers import fused_gradients, joined, run
from ..training.algorithm import Learner, Metrics, Params
from ..training.devices import mean_of_devices, rows_of_devices
from . import contract, termination
from .checks import check_settings, check_suits
from .presets import Settings, for_any_critic

AgentType = TypeVar("AgentType", bound="ActorCritic")
TARGET_STEP = 0.02
"""How far a target network moves toward its network at each update."""
_ANNEALED_RATE = 0.1


@dataclass(frozen=True, kw_only=True)
class ActorCritic(abc.ABC):
    """The base of every agent on our loop. A subclass is a frozen dataclass, and its fields become flags.

    It supplies the critic: `init_critic`, `sample`, `critic_loss` and `value`. docs/own-agents.md has an example.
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
    actor_batch_fraction: float = 1.0
    """The actor trains on this fraction of each batch. Less makes an update cheaper."""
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

    # The extensions that suit any critic. docs/srl-plus.md says what each gives, and whose idea it is.

    explore_goals: float = 0.0
    """While collecting, goals change within an episode, and this fraction is spread over what has been reached."""
    commanded_share: float = 0.0
    """Fraction of training goals that are the one which the episode was pursuing."""
    relative_goals: bool = False
    """Normalise the state, and give the networks the goal's direction and distance, as the robot sees them."""
    relative_actions: float = 0.0
    """An action that is a joint's target becomes a step from where the joint is, of up to this size. 0 is off."""
    route_network: bool = False
    """Hide a robot's position from all but a small network, which bends the goal's direction round the walls."""
    chunk: int = 1
    """Actions that the actor gives at once, which are then played open loop."""
    termination_critic: float = 0.0
    """Learn Z, the discounted fraction of steps before a termination. The actor also maximises this times log Z."""
    impulse_cost: float = 0.0
    """The actor's objective loses this times the squared norm of a chunk's mean action, so a robot jumps less."""
    smoothness_cost: float = 0.0
    """The actor's objective loses this times the squared change between a chunk's actions, so a robot strides."""
    start_in_hand: float = 0.0
    """Fraction of training episodes that start with the object between the fingers, wherever the arm then is."""
    practice_steps: int = 0
    """For this many steps at first, a robot in a maze collects without the walls, and so learns to walk."""
    anneal_steps: int = 0
    """Over this many steps the actor's and the critic's learning rates fall to a tenth. 0 keeps them constant."""

    title: ClassVar[str]
    """Its name in tables, figures and banners. By default the class's: a subclass never inherits it."""
    presets: ClassVar[Mapping[str, Settings]] = {}
    """Settings of the agent and of the run, by preset. A class's own are laid over those of its bases."""
    departures: ClassVar[tuple[str, ...]] = (
        *("explore_goals", "commanded_share", "relative_goals", "relative_actions", "route_network", "chunk"),
        *("termination_critic", "impulse_cost", "smoothness_cost", "start_in_hand", "practice_steps", "anneal_steps"),
        "future_discounting",
    )
    """The settings that put a + in its title when they differ from their defaults. A class's add to its bases'."""
    is_baseline: ClassVar[bool] = False
    """Reports give the probability that each other agent beats a baseline."""
    loss_is_a_mean_of_rows: ClassVar[bool] = False
    """Each device may then take the gradient of its own rows, which on CPUs is faster. It is never inherited."""
    forecasts: ClassVar[bool] = False
    """Whether it has `hazards`, `horizon` and `dwell`, for `load_critic`, `eval` and `render`."""
    built_in_presets: ClassVar = staticmethod(for_any_critic)
    _draws_whole_chunks: ClassVar[bool] = False
    """Whether a chunk that crosses its episode's end is left out of the samples."""
    spans_devices: ClassVar[bool] = True
    # JaxGCRL's own `run.py` reads this of every agent.
    train_step_multiplier: ClassVar[int] = 1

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

    # Learning.

    def init(self, task: Task, key: jax.Array) -> Learner:
        """The actor, the critic and the temperature are trained. Add to `params` whatever else is to be saved."""
        actor_key, critic_key = jax.random.split(key)
        route = self.new_route(task, actor_key)
        inputs = self._actor_input(task, route, *task.split(jnp.zeros((1, task.observation_size))))
        params = {
            "actor": self._actor(task).init(actor_key, inputs)["params"] | route,
            "critic": self.init_critic(task, critic_key),
            "log_alpha": jnp.zeros(()),
        }
        optimiser = {name: adam.init(params[name]) for name, adam in self._optimisers().items()}
        if self.relative_goals:
            params["moments"] = no_moments(task)
        if self.explore_goals:
            params["exploration"] = exploration.empty_pool(task)
        if self.termination_critic:
            critic = termination.init(self.routed_inputs(task, {}), self.action_size(task), jax.random.fold_in(key, 2))
            params |= {"termination": critic, "termination_target": jax.tree.map(jnp.copy, critic)}
            optimiser["termination"] = self._optimisers()["critic"].init(critic)
        return Learner(params, optimiser)

    def sample_for_step(self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int, updates: ArrayLike) -> Any:
        """All that `train_step` reads of the replay buffer. For the termination critic, half a batch is enough."""
        batch = self.sample(task, replay, key, size, updates)
        if not self.termination_critic:
            return batch, None
        steps = self.draw(task, replay, jax.random.fold_in(key, 2), max(size // 2, 1))
        return batch, termination.Stretch(steps, replay.state_after(task, steps, self._termination_steps))

    def train_step(self, task: Task, learner: Learner, sampled: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """Normalises the batch, makes the agent's `update`, and trains the termination critic."""
        batch, stretch = sampled
        if self.relative_goals:
            learner = learner.having(moments=with_batch(learner.params["moments"], rows_of_devices(batch.state)))
            task = task.with_moments(learner.params)
            states = {name: value for name, value in batch._asdict().items() if name.endswith("state")}
            batch = batch._replace(**jax.tree.map(self.inputs(task).normalised, states))
        learner, metrics = self.update(task, learner, batch, key)
        if self.termination_critic:
            learner, own_metrics = self._update_termination_critic(task, learner, stretch, jax.random.fold_in(key, 2))
            metrics |= own_metrics
        return learner, metrics

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """One step for critic, actor and temperature. As in JaxGCRL, the actor sees the critic from before the step."""
        trained = {name: learner.params[name] for name in self._optimisers()}
        with fused_gradients():
            gradients, metrics = mean_of_devices(
                jax.grad(self._loss, has_aux=True)(trained, learner.params, task, batch, key)
            )
        for name, adam in self._optimisers().items():
            learner = _stepped(learner, name, adam, gradients[name])
        return learner, metrics

    def _loss(self, params: Params, fixed: Params, task: Task, batch: Any, key: jax.Array) -> tuple[jax.Array, Metrics]:
        """The three losses summed. Each has a gradient for its own `params` only, and reads the others in `fixed`."""
        critic_loss, metrics = self.critic_loss(task, params["critic"], batch)
        batch = jax.tree.map(self._actors_rows, batch)
        action, log_density = self.sample_action(task, params["actor"], batch.state, batch.actor_goal, key)
        value = self.objective(task, fixed["critic"], batch, action)
        if self.termination_critic:
            logit = termination.logit(self.routed_inputs(task, {}), fixed["termination"], batch.state, action)
            value += self.termination_critic * jax.nn.log_sigmoid(logit)
        # The paper's L_actor.
        actor_loss = jnp.mean(jnp.exp(fixed["log_alpha"]) * log_density - value)
        entropy = jax.lax.stop_gradient(-jnp.mean(log_density))
        alpha_loss = jnp.exp(params["log_alpha"]) * (entropy - self.target_entropy * self.action_size(task))
        losses = {"critic_loss": critic_loss, "actor_loss": actor_loss, "alpha_loss": alpha_loss}
        metrics = metrics | losses | {"entropy": entropy, "log_alpha": fixed["log_alpha"], "value": jnp.mean(value)}
        return critic_loss + actor_loss + alpha_loss, metrics

    def _actors_rows(self, rows: jax.Array) -> jax.Array:
        return (
            rows[: math.ceil(self.actor_batch_fraction * len(rows))]
            if self.actor_batch_fraction < 1 and jnp.ndim(rows)
            else rows
        )

    def objective(self, task: Task, critic: Params, batch: Any, action: jax.Array) -> jax.Array:
        """`value` on the batch, with the actor's own actions, less their cost."""
        return self.value(task, critic, batch.state, action, batch.actor_goal) - self.action_cost(action)

    def action_cost(self, action: jax.Array) -> jax.Array | float:
        """[batch, action] -> [batch]."""
        cost: Any = 0.0
        chunks = action.reshape(len(action), self.chunk, -1)
        if self.impulse_cost:
            cost += self.impulse_cost * jnp.sum(chunks.mean(axis=1) ** 2, axis=-1)
        if self.smoothness_cost:
            cost += self.smoothness_cost * jnp.sum(jnp.diff(chunks, axis=1) ** 2, axis=-1).mean(axis=1)
        return cost

    def _update_termination_critic(
        self, task: Task, learner: Learner, stretch: termination.Stretch, key: jax.Array
    ) -> tuple[Learner, Metrics]:
        params, inputs, steps = learner.params, self.routed_inputs(task, {}), stretch.steps
        later_state = inputs.normalised(stretch.later_state)
        later_action, _ = self.sample_action(task, params["actor"], later_state, steps.goal, key)
        later_logit = termination.logit(inputs, params["termination_target"], later_state, later_action)
        label = termination.label(inputs, steps, self._termination_steps, later_logit)
        with fused_gradients():
            loss, gradient = jax.value_and_grad(termination.loss)(params["termination"], inputs, label)
        loss, gradient, z = mean_of_devices((loss, gradient, label.z.mean()))
        learner = _stepped(learner, "termination", self._optimisers()["critic"], gradient)
        target = optax.incremental_update(learner.params["termination"], params["termination_target"], TARGET_STEP)
        return learner.having(termination_target=target), {"termination_loss": loss, "z": z}

    @property
    def _termination_steps(self) -> int:
        return max(termination.BACKUP_STEPS, self.chunk)

    def _optimisers(self) -> dict[str, optax.GradientTransformation]:
        rates: dict[str, Any] = {"actor": self.policy_lr, "critic": self.critic_lr}
        if updates := math.ceil(self.anneal_steps / self.steps_per_update):
            rates = {name: optax.cosine_decay_schedule(rate, updates, _ANNEALED_RATE) for name, rate in rates.items()}
        return {name: optax.adam(rate) for name, rate in (rates | {"log_alpha": self.alpha_lr}).items()}

    # Sampling.

    def draw(self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int) -> Steps:
        """Stored steps, each with its chunk of actions as the networks see it."""
        steps = replay.sample(task, key, size, self.chunk, self.sample_window, self._draws_whole_chunks)
        return steps._replace(action=self.own_action(task, steps.state, steps.action))

    def goals(
        self, task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, dwell: int = 1, **sources: Any
    ) -> jax.Array:
        """Hindsight relabeling: [batch, dwell, G]. Future states, but for the fractions in `sources`."""
        discount, from_window = self.future_discounting or self.discounting, self.random_goals == "window"
        return sample_goals(task, replay, steps, key, GoalSources(discount, from_window=from_window, **sources), dwell)

    def sources(self, updates: ArrayLike = 0) -> dict[str, Any]:
        """The fraction of goals from each source, after this many updates. The rest are future states."""
        return {"random_share": self.random_share, "commanded_share": self.commanded_share}

    @property
    def lookahead(self) -> int:
        """The longest trajectory that `sample` reads in one piece."""
        return 0

    # Acting.

    def action_size(self, task: Task) -> int:
        return self.chunk * task.action_size

    def inputs(self, task: Task) -> Inputs:
        """How states and goals are given to the networks."""
        return RelativeInputs(task) if self.relative_goals else Inputs(task)

    def routed_inputs(self, task: Task, network: Params) -> Inputs:
        """For a network whose parameters include those of `new_route`."""
        if not self.route_network:
            return self.inputs(task)
        return RoutedInputs(task, network.get("route"), math.ceil(self.practice_steps / self.steps_per_update))

    def new_route(self, task: Task, key: jax.Array) -> Params:
        return {"route": RoutedInputs(task).first_route(jax.random.fold_in(key, 1))} if self.route_network else {}

    def sample_action(
        self, task: Task, actor: Params, state: jax.Array, goal: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """(action, its log density), for a state as a batch has it."""
        mean, log_std = self.policy(task, actor, state, goal)
        return squashed_sample(mean, log_std, key)

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        """[..., observation] -> [..., chunk, action]. With standard normal noise [..., chunk × action], a sample."""
        task, (state, goal) = task.with_moments(params), task.split(observation)
        mean, log_std = self.policy(task, params["actor"], self.inputs(task).normalised(state), goal)
        chunk = jnp.tanh(mean + jnp.exp(log_std) * noise).reshape(*mean.shape[:-1], self.chunk, task.action_size)
        if not self.relative_actions:
            return chunk
        centre, half_width = action_window(task, state, self.relative_actions)
        return centre + half_width * chunk

    def own_action(self, task: Task, state: jax.Array, action: jax.Array) -> jax.Array:
        """The environment's state and actions, [batch, chunk × action] -> those actions as the networks see them."""
        if not self.relative_actions:
            return action
        centre, half_width = action_window(task, state, self.relative_actions)
        return ((action.reshape(len(action), self.chunk, -1) - centre) / half_width).reshape(action.shape)

    def policy(self, task: Task, actor: Params, state: jax.Array, goal: jax.Array) -> Any:
        """The mean and the log standard deviation, before the tanh."""
        return run(self._actor(task), actor, self._actor_input(task, actor, state, goal))

    def next_goal(self, task: Task, params: Params, key: jax.Array, *episodes: jax.Array) -> jax.Array | None:
        """While collecting, the goal to pursue after each step. None leaves it to the environment."""
        if not self.explore_goals:
            return None
        dwell = getattr(self, "dwell", 1)
        return exploration.next_goal(task, params["exploration"], self.explore_goals, dwell, key, *episodes)

    def _actor(self, task: Task) -> Actor:
        return Actor(self.h_dim, self.depth, self.action_size(task), self.compute_dtype)

    def _actor_input(self, task: Task, actor: Params, state: jax.Array, goal: jax.Array) -> jax.Array:
        inputs = self.routed_inputs(task, actor)
        return joined(inputs.state(state), inputs.goal(state, goal))

    # Settings.

    def __init_subclass__(cls) -> None:
        cls.title = vars(cls).get("title", cls.__name__)
        cls.loss_is_a_mean_of_rows = vars(cls).get("loss_is_a_mean_of_rows", False)

    # The arguments that it was made with, which `train` takes as flags. They stay out of `vars(agent)`.
    __slots__ = ("__dict__", "named")

    def __new__(cls, **settings: Any) -> Any:
        agent = super().__new__(cls)
        object.__setattr__(agent, "named", tuple(settings))
        return agent

    def __getstate__(self) -> Settings:
        return vars(self)

    def __post_init__(self) -> None:
        check_settings(self)

    def check_task(self, task: Task) -> None:
        """Raises UserError if an extension needs something that the environment lacks."""
        check_suits(self, task.facts)

    def check(self, episode_steps: int) -> None:
        """Raises UserError if the settings cannot work with this many actions in an episode."""
        if self.chunk > episode_steps:
            raise UserError(f"--chunk {self.chunk} is longer than an episode of {episode_steps} actions.")

    def for_env(self: AgentType, env: Env) -> AgentType:
        """With every setting that depends on the environment filled in."""
        return self

    @property
    def extensions(self) -> list[str]:
        """The flags that take it beyond its published method."""
        names = (name for kind in reversed(type(self).__mro__) for name in vars(kind).get("departures", ()))
        published = {name: getattr(type(self), name) for name in names}
        if published["future_discounting"] is None and self.future_discounting == self.discounting:
            del published["future_discounting"]
        return [flag(name) for name, value in published.items() if getattr(self, name) != value]

    @property
    def full_title(self) -> str:
        return self.title + "+" * bool(self.extensions)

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


def _stepped(learner: Learner, name: str, adam: optax.GradientTransformation, gradient: Params) -> Learner:
    change, state = adam.update(gradient, learner.optimiser[name])
    params = learner.params | {name: optax.apply_updates(learner.params[name], change)}
    return Learner(params, learner.optimiser | {name: state})
