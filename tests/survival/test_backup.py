"""The backup of the survival curve: against plain loops, and where dynamic programming gives the truth."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.envs import State
from jaxgcrl.utils.config import RunConfig
from toys import Point

from jaxgcrl_srl import SRL, UserError, train
from jaxgcrl_srl.data.replay import ReplayBuffer, Transitions
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.survival import backup_label, backup_steps, bin_edges, hazard_nll, soft_hazard_nll, survival_curve
from jaxgcrl_srl.survival.hitting import first_match

KEY = jax.random.PRNGKey(0)
CELLS, HORIZON, MOVES = 4, 16, {-1: 0.25, 0: 0.5, 1: 0.25}


def is_equal(here, goal):
    return (here == goal)[..., 0]


def test_with_a_hard_label_the_loss_and_its_gradient_are_the_papers():
    random, edges = np.random.default_rng(0), bin_edges(40, 9)
    logits = random.normal(0, 3, (200, 10)).astype(np.float32)
    time, event = random.integers(-1, 45, 200), random.uniform(size=200) < 0.5
    event &= time >= 0
    label = backup_label(time, event, 3, False, logits, edges)
    ours = jax.vjp(lambda logits: soft_hazard_nll(logits, label), logits)
    papers = jax.vjp(lambda logits: hazard_nll(logits, time, event, edges), logits)
    np.testing.assert_allclose(ours[0], papers[0], atol=1e-4)
    np.testing.assert_allclose(ours[1](np.ones(200, "f"))[0], papers[1](np.ones(200, "f"))[0], atol=1e-5)


@pytest.mark.parametrize(("dwell", "chunk", "backup"), [(1, 1, 3), (3, 2, 3), (1, 3, 2)])
def test_the_agents_target_is_that_of_a_plain_loop(dwell, chunk, backup):
    """On stored episodes that terminate, are truncated, or are still going on. It always waits for three steps."""
    random, task, envs, steps, limit = np.random.default_rng(0), Task(1, 1, (0,), 0.5), 8, 60, 12
    place = (np.cumsum(random.uniform(size=(envs, steps + 1)) < 0.35, axis=1) % 2)[..., None].astype(np.float32)
    terminated, age = random.uniform(size=(envs, steps)) < 0.06, np.zeros((envs, steps), int)
    for t in range(1, steps):
        age[:, t] = np.where(terminated[:, t - 1] | (age[:, t - 1] == limit - 1), 0, age[:, t - 1] + 1)
    ended = terminated | (age == limit - 1)
    observation = np.concatenate([place[:, :-1], 0 * place[:, :-1]], axis=-1)
    stored = Transitions(observation, place[:, 1:], place[:, 1:], age, ended, terminated, np.zeros_like(ended))
    agent = SRL(depth=1, h_dim=8, repr_dim=4, horizon=20, num_bins=7, sample_window=0, random_goals="anywhere")
    agent, size = replace(agent, dwell=dwell, chunk=chunk, backup=backup, random_share=1.0, current_share=0.0), 400

    @jax.jit
    def computed():
        replay, params = ReplayBuffer.empty(task, envs, steps, limit).add(stored, limit), agent.init(task, KEY).params
        params |= {"critic_target": jax.tree.map(lambda leaf: leaf + 0.3, params["critic"])}
        batch = agent.sample(task, replay, KEY, size)
        label = agent._completed_label(task, params, batch, jax.random.fold_in(KEY, 3))
        forecasts = []
        for state in (jnp.zeros((size, 1)), jnp.ones((size, 1))):
            action, _ = agent.sample_action(task, params["actor"], state, batch.actor_goal, jax.random.fold_in(KEY, 3))
            forecasts.append(agent.predict(task, params["critic_target"], state, action, batch.goals).logits)
        return agent.draw(task, replay, jax.random.split(KEY)[0], size), batch, label, jnp.stack(forecasts)

    (drawn, batch, label, forecasts), edges, fates = jax.device_get(computed()), np.asarray(agent.edges), set()
    for row, (env, first) in enumerate(zip(drawn.env, drawn.slot, strict=True)):
        stay, taken, known = 0, 0, edges[-1]
        while True:
            stay = stay + 1 if place[env, first + taken + 1, 0] == batch.actor_goal[row, 0] else 0
            taken += 1
            if stay == dwell:
                fate, survival = "arrived", edges < taken - dwell
            elif ended[env, first + taken - 1] or first + taken == steps:
                fate, survival = "terminated" if terminated[env, first + taken - 1] else "truncated", edges >= 0
                known = known if fate == "terminated" else taken - dwell
            elif taken >= 3 and not stay:
                later = np.cumprod(1 / (1 + np.exp(forecasts[int(place[env, first + taken, 0]), row])))
                fate, survival = f"completed at {taken}", np.interp(edges - taken, edges, later, left=1)
            else:
                continue
            break
        fates.add(fate)
        np.testing.assert_allclose(label.survivors[row], survival * (edges <= known), atol=1e-5, err_msg=fate)
        np.testing.assert_allclose(label.arrivals[row], -np.diff(1.0 * survival, prepend=1), atol=1e-5, err_msg=fate)
    assert fates == {"arrived", "terminated", "truncated", *(f"completed at {3 + more}" for more in range(dwell))}


def true_survival(dwell):
    """S(t) of a random walk that is to stay in the last cell, by dynamic programming: [start, H+1]."""
    curves = np.zeros((CELLS, HORIZON + dwell))
    for start in range(CELLS):
        mass = {(start, 0): 1.0}
        for t in range(HORIZON + dwell):
            before, mass = mass, {}
            for (cell, stay), probability in before.items():
                for move, odds in MOVES.items():
                    there = min(max(cell + move, 0), CELLS - 1)
                    if (held := stay + 1 if there == CELLS - 1 else 0) < dwell:
                        mass[there, held] = mass.get((there, held), 0) + probability * odds
            curves[start, t] = sum(mass.values())
    return curves[:, dwell - 1 :]


def tabular_survival(dwell, waits=True, is_bounded=False):
    """The fixed point of a backup of two steps, with one row of logits for each cell of that walk."""
    random, edges, goals = np.random.default_rng(0), jnp.arange(HORIZON + 1), jnp.full((dwell, 1), CELLS - 1)
    walks = [np.arange(CELLS).repeat(20_000)]
    for _ in range(HORIZON + dwell):
        walks.append(
            np.clip(walks[-1] + random.choice(list(MOVES), len(walks[0]), p=list(MOVES.values())), 0, CELLS - 1)
        )
    walks = np.stack(walks[1:], axis=1)[..., None]
    time, event = jax.vmap(lambda walk: first_match(walk, goals, is_equal, len(walk)))(walks)
    steps = jax.vmap(lambda walk: backup_steps(walk, goals, is_equal, 2))(walks) if waits else np.full(len(walks), 2)
    later = walks[np.arange(len(walks)), steps - 1, 0]

    @jax.jit
    def backed_up(survival):
        hazards = jnp.clip(1 - survival / jnp.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1), 1e-7, 0.999)
        targets = backup_label(time, event, steps, True, jax.scipy.special.logit(hazards)[later], edges).survivors
        targets *= ~(is_bounded & event[:, None] & (edges >= time[:, None]))
        return targets.reshape(CELLS, -1, HORIZON + 1).mean(axis=1)

    survival = jnp.ones((CELLS, HORIZON + 1))
    for _ in range(HORIZON // 2 + 1):
        survival = backed_up(survival)
    return np.asarray(survival)


@pytest.mark.parametrize("dwell", [1, 3])
def test_the_backups_fixed_point_is_the_truth(dwell):
    np.testing.assert_allclose(tabular_survival(dwell), true_survival(dwell), atol=0.01)


def test_two_shortcuts_that_the_backup_does_not_take_are_too_hopeful():
    """docs/srl-plus.md quotes these errors."""
    assert np.max(true_survival(1) - tabular_survival(1, is_bounded=True)) == pytest.approx(0.49, abs=0.01)
    assert np.max(true_survival(3) - tabular_survival(3, waits=False)) == pytest.approx(0.08, abs=0.01)


class Chain(Point):
    """That random walk, whatever the action, with each cell one-hot. An episode is shorter than the horizon."""

    state_dim, goal_indices, goal_reach_thresh = CELLS, jnp.arange(CELLS), 0.5
    observation_size, action_size = 2 * CELLS, 1

    def reset(self, rng):
        obs, zero = jax.nn.one_hot(jax.random.randint(rng, (2,), 0, CELLS), CELLS).ravel(), jnp.zeros(())
        return State(None, obs, zero, zero, {"success": zero}, {"key": jax.random.fold_in(rng, 1)})

    def step(self, state, action):
        (key, next_key), (cell, goal) = jax.random.split(state.info["key"]), jnp.split(state.obs, 2)
        move = jax.random.choice(key, jnp.array(list(MOVES)), p=jnp.array(list(MOVES.values())))
        cell = jax.nn.one_hot(jnp.clip(cell.argmax() + move, 0, CELLS - 1), CELLS)
        return state.replace(obs=jnp.append(cell, goal), metrics={"success": cell @ goal}, info={"key": next_key})


class Belt(Point):
    """Carries a parcel one cell of 16 a step."""

    state_dim, goal_indices, goal_reach_thresh = 1, jnp.array([0]), 0.125
    observation_size, action_size = 2, 1

    def reset(self, rng):
        return super().reset(rng).replace(obs=jax.random.randint(rng, (2,), -8, 8) / 4)

    def move(self, position, action):
        return jnp.minimum(position + 0.25, 2)


def learned_survival(env, episode_length, states, goal, **settings):
    """Goals are random, since in a random environment a future goal has been reached by luck.

    The actor is not trained. No action changes anything here, so it could only exploit the critic's errors.
    """
    agent = SRL(depth=1, h_dim=32, repr_dim=8, basis_rank=8, horizon=HORIZON, batch_size=128, unroll_length=20)
    agent = replace(
        agent, sample_window=0, random_goals="anywhere", fixed_starts=False, random_share=1, current_share=0
    )
    agent = replace(agent, min_replay_size=20, max_replay_size=1000, critic_lr=1e-2, anneal_steps=64_000)
    agent = replace(agent, policy_lr=1e-9, **settings)
    config = RunConfig("ant", 64_000, episode_length, num_envs=64, num_eval_envs=64, num_evals=1)
    params, states = agent.train_fn(config, env)[1], np.array(states, np.float32).reshape(len(states), -1)
    logits = jax.jit(agent.hazards, static_argnums=0)(Task.of(env), params, states, 0 * states + goal)
    return np.asarray(survival_curve(logits, agent.edges))


@pytest.mark.slow
@pytest.mark.parametrize("dwell", [1, 3])
def test_the_critic_learns_the_whole_curve_of_a_random_walk(dwell):
    learned = learned_survival(Chain(), 10, np.eye(CELLS), np.eye(CELLS)[-1], backup=2, dwell=dwell)
    np.testing.assert_allclose(learned, true_survival(dwell), atol=0.05)


@pytest.mark.slow
def test_the_critic_forecasts_an_arrival_later_than_any_episode_lasts():
    learned = learned_survival(Belt(), 5, [-2, -1, 0, 1.75], 1, backup=2)
    # The goal is 12, 8 and 4 cells ahead, or behind. T counts from 0.
    assert np.sum(learned > 0.5, axis=1).tolist() == [11, 7, 3, HORIZON + 1]


def test_an_agent_whose_sample_drops_what_the_backup_needs_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Own(SRL):
        def sample(self, *arguments):
            return super().sample(*arguments)._replace(later=None)

    with pytest.raises(UserError, match="add --backup 0"):
        train(Own, "toys:Point", preset="smoke", backup=4)
