"""All of Survival Reinforcement Learning in one file, to copy and edit. docs/method.md explains it.

python examples/single_file.py [--env simple_u_maze] [--dwell 1] [--seed 0]
"""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import tyro

from jaxgcrl_srl import make_env
from jaxgcrl_srl.survival import TemporalBasisHead, bin_edges, first_hit, hazard_nll, q_value, sample_goal_sequence


@dataclass(frozen=True)
class Args:
    env: str = "simple_u_maze"
    """One of `jaxgcrl envs`."""
    seed: int = 0
    iterations: int = 90
    """Each collects one episode in every environment, and then learns."""
    num_envs: int = 128
    episode_length: int = 100
    """In actions. It is also the horizon H."""
    action_repeat: int = 6
    """Steps for which each action is held. One step alone changes the time to a far goal too little to learn from."""
    replay_episodes: int = 12_000
    updates: int = 500
    """In each iteration."""
    batch_size: int = 256
    width: int = 64
    learning_rate: float = 1e-3
    dwell: int = 1
    """k, the steps in a row that count as reaching a goal."""
    num_bins: int = 24
    """K, the bins of time."""
    discount: float = 0.99
    random_goals: float = 0.3
    """The fraction of goals that are a random stored state. The rest come from the episode's future."""


class Episodes(NamedTuple):
    """[episodes, steps, ...]."""

    state: jax.Array
    action: jax.Array
    achieved: jax.Array
    """φ of the state that the action led to."""
    is_real: jax.Array
    """False once the episode has terminated."""


class MLP(nn.Module):
    width: int
    depth: int

    @nn.compact
    def __call__(self, *inputs: jax.Array) -> jax.Array:
        x = jnp.concatenate(inputs, axis=-1)
        for _ in range(self.depth):
            # With no bias, LayerNorm could not tell a position from one that is twice as far from the origin.
            x = nn.swish(nn.LayerNorm()(nn.Dense(self.width, bias_init=nn.initializers.normal(1.0))(x)))
        return x


class Actor(nn.Module):
    width: int
    action_size: int

    @nn.compact
    def __call__(self, state: jax.Array, goal: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(a tanh-Gaussian action, its log density). With no noise the action is deterministic."""
        mean, spread = jnp.split(nn.Dense(2 * self.action_size)(MLP(self.width, 3)(state, goal)), 2, axis=-1)
        log_std = -1.5 + 3.5 * jnp.tanh(spread)
        raw = mean + jnp.exp(log_std) * noise
        log_slope = 2 * (jnp.log(2.0) - raw - nn.softplus(-2 * raw))
        return jnp.tanh(raw), jnp.sum(jax.scipy.stats.norm.logpdf(noise) - log_std - log_slope, axis=-1)


class HazardCritic(nn.Module):
    width: int
    num_bins: int

    @nn.compact
    def __call__(self, state: jax.Array, action: jax.Array, goals: jax.Array) -> jax.Array:
        """The hazards' logits [batch, K+1], for goal sequences [batch, k, G]. The goals modulate the state by FiLM."""
        z_sa, z_g = MLP(self.width, 1)(state, action), MLP(self.width, 1)(goals.reshape(len(goals), -1))
        scale, shift = jnp.split(nn.Dense(2 * self.width)(z_g), 2, axis=-1)
        z = (1 + 0.1 * scale) * z_sa + 0.1 * shift
        return TemporalBasisHead(self.num_bins, rank=16)(MLP(self.width, 2)(z, z_g))


class SRL:
    def __init__(self, args: Args) -> None:
        self.args, self.env = args, make_env(args.env)
        self.actor: Any = Actor(args.width, self.env.action_size)
        self.critic: Any = HazardCritic(args.width, args.num_bins)
        self.edges = bin_edges(args.episode_length, args.num_bins)
        self.adam = optax.adam(optax.cosine_decay_schedule(args.learning_rate, args.iterations * args.updates, 0.1))

    def init(self, key: jax.Array) -> dict[str, Any]:
        sizes = self.env.state_dim, len(self.env.goal_indices), self.env.action_size
        (state, goal, action), keys = (jnp.zeros((1, size)) for size in sizes), jax.random.split(key)
        actor = self.actor.init(keys[0], state, goal, action)
        critic = self.critic.init(keys[1], state, action, self.held(goal))
        return {"actor": actor, "critic": critic, "log_alpha": jnp.zeros(())}

    def held(self, goal: jax.Array) -> jax.Array:
        """The sequence (g, …, g): get there and stay."""
        return jnp.repeat(goal[..., None, :], self.args.dwell, axis=-2)

    def play(self, params: Any, key: jax.Array, exploration: float) -> tuple[Episodes, jax.Array]:
        """(one episode in each environment, whether each of its steps ended in the goal)."""
        env, args, (reset_key, noise_key) = self.env, self.args, jax.random.split(key)

        def step(carry: Any, inputs: Any) -> Any:
            (before, is_real), (noise, is_late) = carry, inputs
            state, goal = jnp.split(before.obs, [env.state_dim], axis=-1)
            # Not in the paper: an exploring episode goes on to another's goal, which finds the way round walls sooner.
            goal = jnp.where(is_late & (exploration > 0), jnp.roll(goal, 1, axis=0), goal)
            action, _ = self.actor.apply(params["actor"], state, goal, exploration * noise)
            after = jax.lax.fori_loop(0, args.action_repeat, lambda _, now: jax.vmap(env.step)(now, action), before)
            seen = Episodes(state, action, after.obs[:, env.goal_indices], is_real)
            return (after, is_real & (after.done == 0)), (seen, is_real & (after.metrics["success"] > 0))

        start = jax.vmap(env.reset)(jax.random.split(reset_key, args.num_envs)), jnp.ones(args.num_envs, bool)
        noise = jax.random.normal(noise_key, (args.episode_length, args.num_envs, env.action_size))
        is_late = jnp.arange(args.episode_length) >= args.episode_length // 2
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), jax.lax.scan(step, start, (noise, is_late))[1])

    def sample(self, replay: Episodes, stored: jax.Array, key: jax.Array) -> tuple[jax.Array, ...]:
        """The sequence relabeler, for one sample: (s, a, k goals, their hitting time, whether it was seen)."""
        args, (episode_key, step_key, goal_key, source_key) = self.args, jax.random.split(key, 4)
        # The sample's own step, and a random one.
        episodes = jax.random.randint(episode_key, (2,), 0, stored)
        lengths = replay.is_real[episodes].sum(axis=1)
        steps = jax.random.randint(step_key, (2,), 0, lengths)
        (episode, other), (step, other_step), length = episodes, steps, lengths[0] - steps[0]
        trajectory = jnp.roll(replay.achieved[episode], -step, axis=0)
        future = sample_goal_sequence(goal_key, trajectory, length, args.dwell, args.discount)
        is_random = jax.random.bernoulli(source_key, args.random_goals)
        goals = jnp.where(is_random, self.held(replay.achieved[other, other_step]), future)
        time, event = first_hit(trajectory, goals, self.env.goal_reach_thresh, length)
        # As for the paper's results, every miss is censored at the horizon.
        time = jnp.where(event, time, args.episode_length)
        return replay.state[episode, step], replay.action[episode, step], goals, time, event

    def loss(self, params: Any, batch: tuple[jax.Array, ...], key: jax.Array) -> jax.Array:
        """The critic's, the actor's and the temperature's. Each has a gradient for its own parameters alone."""
        (state, action, goals, time, event), fixed = batch, jax.lax.stop_gradient(params)
        hazard_loss = hazard_nll(self.critic.apply(params["critic"], state, action, goals), time, event, self.edges)
        goal, noise = goals[:, 0], jax.random.normal(key, action.shape)
        chosen, log_density = self.actor.apply(params["actor"], state, goal, noise)
        q = q_value(self.critic.apply(fixed["critic"], state, chosen, self.held(goal)), self.edges, self.args.discount)
        actor_loss = jnp.exp(fixed["log_alpha"]) * log_density - q
        excess_entropy = jax.lax.stop_gradient(-log_density) + 0.5 * self.env.action_size
        return jnp.mean(hazard_loss + actor_loss + jnp.exp(params["log_alpha"]) * excess_entropy)

    def learn(self, params: Any, adam: Any, replay: Episodes, stored: jax.Array, key: jax.Array) -> Any:
        def update(carry: Any, keys: jax.Array) -> Any:
            params, adam = carry
            batch_keys = jax.random.split(keys[0], self.args.batch_size)
            batch = jax.vmap(self.sample, (None, None, 0))(replay, stored, batch_keys)
            change, adam = self.adam.update(jax.grad(self.loss)(params, batch, keys[1]), adam)
            return (optax.apply_updates(params, change), adam), None

        return jax.lax.scan(update, (params, adam), jax.random.split(key, (self.args.updates, 2)))[0]


def main(args: Args) -> float:
    """Returns the last success rate."""
    agent, key, started = SRL(args), jax.random.PRNGKey(args.seed), time.monotonic()
    play, learn, params = jax.jit(agent.play), jax.jit(agent.learn), jax.jit(agent.init)(key)
    adam, shapes = agent.adam.init(params), jax.eval_shape(play, params, key, 1.0)[0]
    replay = jax.tree.map(lambda leaf: jnp.zeros((args.replay_episodes, *leaf.shape[1:]), leaf.dtype), shapes)
    for iteration in range(1, args.iterations + 1):
        key, play_key, learn_key, eval_key = jax.random.split(key, 4)
        played = iteration * args.num_envs
        slots = jnp.arange(played - args.num_envs, played) % args.replay_episodes
        episodes, _ = play(params, play_key, 1.0)
        replay = jax.tree.map(lambda old, new, slots=slots: old.at[slots].set(new), replay, episodes)
        params, adam = learn(params, adam, replay, min(played, args.replay_episodes), learn_key)
        if iteration % 5 == 0 or iteration == args.iterations:
            _, inside = play(params, eval_key, 0.0)
            rate, occupancy = float(inside.any(axis=1).mean()), float(inside.sum(axis=1).mean())
            steps, seconds = played * args.episode_length * args.action_repeat, time.monotonic() - started
            print(
                f"step {steps:,}: success rate {rate:.2f}, {occupancy:.0f} actions in the goal, {seconds:.0f} s",
                flush=True,
            )
    return rate


if __name__ == "__main__":
    main(tyro.cli(Args))
