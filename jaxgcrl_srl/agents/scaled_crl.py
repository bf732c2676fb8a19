"""Scaled CRL (Wang et al., arXiv 2503.14858), the paper's baseline: JaxGCRL's losses on residual networks."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..data.replay import ReplayBuffer
from ..envs.task import Task
from ..errors import require_range
from ..networks.layers import Encoder, run
from ..training.algorithm import Metrics, Params
from ..upstream.contrastive import contrastive_loss, energy
from .actor_critic import ActorCritic
from .checks import WIDEST
from .presets import for_scaled_crl


class ContrastiveBatch(NamedTuple):
    state: jax.Array
    action: jax.Array
    future_goal: jax.Array
    actor_goal: jax.Array


def all_energies(name: str, rows: jax.Array, columns: jax.Array) -> jax.Array:
    """JaxGCRL's energy of every pair: [n, size], [n, size] -> [n, n]."""
    energies = energy(name, rows[:, None], columns[None])
    if name != "norm":
        return energies
    # The automatic gradient sums an [n, n, size] array twice. The same gradient comes from matrix products if the
    # squared distance is expanded. Expanding loses digits, so the value stays JaxGCRL's.
    products = jnp.matmul(rows, columns.T, precision="highest")
    squares = jnp.sum(rows**2, axis=-1)[:, None] - 2 * products + jnp.sum(columns**2, axis=-1)
    energies = jax.lax.stop_gradient(energies)
    return energies + (squares - jax.lax.stop_gradient(squares)) / (2 * energies)


@dataclass(frozen=True, kw_only=True)
class ScaledCRL(ActorCritic):
    """Contrastive RL with SRL's trunks, on SRL's loop. With any extension on, it is labelled scaled CRL+."""

    discounting: float = 0.99
    """The discount γ, which sets the distance to a future goal."""
    repr_dim: int = 64
    """Size of the critic's two embeddings."""
    logsumexp_penalty_coeff: float = 0.1
    """Weight of the squared logsumexp in the critic's loss."""
    contrastive_loss_fn: Literal["fwd_infonce", "sym_infonce", "bwd_infonce", "binary_nce"] = "fwd_infonce"
    """JaxGCRL's contrastive loss."""
    energy_fn: Literal["norm", "l2", "dot", "cosine"] = "norm"
    """JaxGCRL's energy; norm is the negative L2 distance."""

    title, is_baseline = "scaled CRL", True
    built_in_presets: ClassVar = staticmethod(for_scaled_crl)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "repr_dim", 1, WIDEST)
        require_range(self, "batch_size", 2, 2**15)
        require_range(self, "logsumexp_penalty_coeff", 0)

    def init_critic(self, task: Task, key: jax.Array) -> Params:
        state, action, goal = (jnp.zeros((1, n)) for n in (task.state_dim, self.action_size(task), task.goal_size))
        inputs = self._encoder_inputs(task, state, action, goal)
        return {
            name: self._encoder().init(own_key, own_input)["params"]
            for (name, own_input), own_key in zip(inputs.items(), jax.random.split(key), strict=True)
        }

    def sample(
        self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int, updates: ArrayLike = 0
    ) -> ContrastiveBatch:
        """The critic's positives must be futures, so the other sources of goals are for the actor alone."""
        step_key, goal_key = jax.random.split(key)
        steps = self.draw(task, replay, step_key, size)
        # One key for both, so that where the actor has a future goal it is the critic's, as in JaxGCRL.
        futures = self.goals(task, replay, steps, goal_key)
        goals = self.goals(task, replay, steps, goal_key, **self.sources(updates))
        return ContrastiveBatch(steps.state, steps.action, futures[:, 0], goals[:, 0])

    def critic_loss(self, task: Task, critic: Params, batch: ContrastiveBatch) -> tuple[jax.Array, Metrics]:
        logits = all_energies(self.energy_fn, *self.embed(task, critic, batch.state, batch.action, batch.future_goal))
        logsumexp = jax.nn.logsumexp(logits, axis=1)
        loss = contrastive_loss(self.contrastive_loss_fn, logits)
        correct = jnp.diag(logits) >= jnp.max(logits, axis=1)
        metrics = {"categorical_accuracy": correct.mean(), "logsumexp": logsumexp.mean()}
        return loss + self.logsumexp_penalty_coeff * jnp.mean(logsumexp**2), metrics

    def value(self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goal: jax.Array) -> jax.Array:
        return energy(self.energy_fn, *self.embed(task, critic, state, action, goal))

    def embed(
        self, task: Task, critic: Params, state: jax.Array, action: jax.Array, goal: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        inputs = self._encoder_inputs(task, state, action, goal)
        z_sa, z_g = (run(self._encoder(), critic[name], own_input) for name, own_input in inputs.items())
        return z_sa, z_g

    def _encoder_inputs(self, task: Task, state: jax.Array, action: jax.Array, goal: jax.Array) -> dict[str, jax.Array]:
        inputs = self.inputs(task)
        state_action = jnp.concatenate([inputs.state(state), action], axis=-1)
        return {"sa_encoder": state_action, "g_encoder": inputs.contrasted_goal(state, goal)}

    def _encoder(self) -> Encoder:
        return Encoder(self.h_dim, self.depth, self.repr_dim, self.compute_dtype)
