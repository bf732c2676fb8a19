"""The replay buffer and the relabeler against a plain list of episodes, across their ends and the ring's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.envs import Wrapper
from brax.envs.wrappers.training import AutoResetWrapper, EpisodeWrapper
from helpers import configured
from toys import Cliff, EndsOnSuccess, KeepsItsOwnClock, Point, ResetsItself, Volcano

from jaxgcrl_srl import SRL, ScaledCRL, train
from jaxgcrl_srl.data.relabeler import occupancies
from jaxgcrl_srl.data.replay import ReplayBuffer, Transitions
from jaxgcrl_srl.envs.adapters import adapted
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.training.probe import probe
from jaxgcrl_srl.training.rollout import Behaviour, Workers, coloured
from jaxgcrl_srl.training.simulator import Simulator
from jaxgcrl_srl.training.trainer import Trainer

# The state is (position, a serial number); the goal is a position.
TASK = Task(state_dim=2, action_size=1, goal_indices=(0,), radius=0.5)
ENVS, UNROLL, EPISODE, KEY = 3, 7, 16, jax.random.PRNGKey(0)


def history(seed, total, positions):
    """For each environment, a list of steps. Each is a dict that knows its episode."""
    random, lanes = np.random.default_rng(seed), []
    for env in range(ENVS):
        lane = []
        while len(lane) < total:
            ending = random.choice(["time", "fell", "blew_up"], p=[0.4, 0.45, 0.15])
            length = EPISODE if ending == "time" else random.integers(1, EPISODE + 1)
            first = env * total + len(lane)
            path = positions(random, first, length + 1)
            seen = min(length, total - len(lane))
            episode = {"path": path[: seen + 1], "ending": ending if seen == length else None}
            lane += [{"id": first + t, "age": t, "last": t == length - 1, **episode} for t in range(seen)]
        lanes.append(lane)
    return lanes


def filled(lanes, capacity, lookahead):
    def column(read):
        return np.array([[read(step) for step in lane] for lane in lanes])

    steps = Transitions(
        observation=column(lambda s: [s["path"][s["age"]], s["id"], -7.0]),
        action=column(lambda s: [s["id"] + 0.5]),
        achieved=column(lambda s: [s["path"][s["age"] + 1]]),
        age=column(lambda s: s["age"]),
        ended=column(lambda s: s["last"]),
        terminated=column(lambda s: s["last"] and s["ending"] == "fell"),
        non_finite=column(lambda s: s["last"] and s["ending"] == "blew_up"),
    )
    replay, add = ReplayBuffer.empty(TASK, ENVS, capacity, lookahead), jax.jit(lambda r, part: r.add(part, EPISODE))
    for first in range(0, len(lanes[0]), UNROLL):
        replay = add(replay, Transitions(*(leaf[:, first : first + UNROLL] for leaf in steps)))
    return replay, {s["id"]: s for lane in lanes for s in lane[-capacity:] if s["ending"] != "blew_up"}


def wandering(random, first, count):
    return np.cumsum(random.integers(-1, 2, count)) * 0.4


def counting(random, first, count):
    """Every state has a position of its own."""
    return 100.0 * first + np.arange(count)


@pytest.mark.parametrize(
    ("dwell", "censoring", "horizon", "capacity", "unrolls"),
    [(1, "observed", 20, 40, 4), (3, "observed", 6, 40, 13), (1, "horizon", 6, 23, 11), (4, "horizon", 20, 10, 9)],
)
def test_labels_equal_a_plain_loop(dwell, censoring, horizon, capacity, unrolls):
    agent = SRL(
        dwell=dwell, censoring=censoring, horizon=horizon, discounting=0.8, sample_window=0, random_goals="anywhere"
    )
    replay, stored = filled(history(unrolls, UNROLL * unrolls, wandering), capacity, min(agent.lookahead, EPISODE))
    batch = jax.device_get(jax.jit(lambda key: agent.sample(TASK, replay, key, 2000))(KEY))
    assert set(batch.state[:, 1]) == set(stored)
    for state, action, goals, time, event in zip(*batch[:5], strict=True):
        step = stored[state[1]]
        path = step["path"][step["age"] + 1 :]
        starts = range(min(len(path) - dwell, horizon) + 1)
        hits = [t for t in starts if all(abs(path[t + i] - goals[i, 0]) < 0.5 for i in range(dwell))]
        never = censoring == "horizon" or step["ending"] == "fell"
        miss = horizon if never else min(max(len(path) - dwell, -1), horizon)
        assert (action[0], time, event) == (state[1] + 0.5, hits[0] if hits else miss, bool(hits))
    assert min(batch.event.sum(), (~batch.event).sum()) > 10


def sampled_goals(dwell, **options):
    replay, stored = filled(history(1, UNROLL * 13, counting), 60, EPISODE)

    @jax.jit
    def sample():
        steps = replay.sample(TASK, jax.random.PRNGKey(1), 6000)
        agent = SRL(discounting=0.8, random_goals="anywhere")
        return steps.state, agent.goals(TASK, replay, steps, KEY, dwell, **options)

    states, goals = jax.device_get(sample())
    return [(stored[state[1]], sequence[:, 0].tolist()) for state, sequence in zip(states, goals, strict=True)], stored


def test_goal_sources_have_their_shares_and_sequences():
    samples, stored = sampled_goals(3, current_share=0.05, random_share=0.1, commanded_share=0.2)
    anywhere, sources = {step["path"][step["age"]] for step in stored.values()}, []
    for step, goals in samples:
        rest = step["path"][step["age"] :].tolist()
        if len(rest) < 4:
            continue
        futures = [rest[u : u + 3] for u in range(1, len(rest) - 2)]
        random = goals == goals[:1] * 3 and goals[0] in anywhere
        sources.append([goals == rest[:3], goals in futures, random, goals == [-7.0] * 3])
    assert np.sum(sources, axis=1).tolist() == [1] * len(sources)
    np.testing.assert_allclose(np.mean(sources, axis=0), [0.05, 0.65, 0.1, 0.2], atol=0.02)


@pytest.mark.parametrize(("updates", "share"), [(0, 0.2), (50, 0.4), (100, 0.6), (9999, 0.6)])
def test_commanded_goals_grow_over_the_annealing_and_then_stay(updates, share):
    replay, _ = filled(history(1, UNROLL * 13, counting), 60, EPISODE)
    settings = {"commanded_share": 0.2, "more_commanded": 0.5, "anneal_steps": 4000, "steps_per_update": 40}
    for agent in (SRL(**settings), ScaledCRL(**settings)):
        batch = jax.jit(agent.sample, static_argnums=(0, 3))(TASK, replay, KEY, 6000, updates)
        assert np.mean(batch.actor_goal == -7) == pytest.approx(share, abs=0.02)
    assert not np.any(batch.future_goal == -7)


def test_minding_falls_gives_a_random_goal_as_often_as_the_offset_passes_the_fall():
    samples, _ = sampled_goals(1, mind_falls=True)
    for ending, chance in (("fell", 1), ("time", 0)):
        own = [(step["path"][step["age"] + 1 :], goals[0]) for step, goals in samples if step["ending"] == ending]
        expected = chance * np.mean([0.8 ** len(rest) for rest, _ in own])
        assert np.mean([goal not in rest for rest, goal in own]) == pytest.approx(expected, abs=0.03 * chance)


def test_scaled_crls_positives_are_future_states_under_every_extension():
    replay, stored = filled(history(1, UNROLL * 13, counting), 60, EPISODE)
    batch = jax.device_get(
        ScaledCRL(mind_falls=True, random_share=0.2, nearby_share=0.2).sample(TASK, replay, KEY, 2000)
    )
    futures = [stored[serial]["path"][stored[serial]["age"] + 1 :] for serial in batch.state[:, 1]]
    assert all(goal in later for (goal,), later in zip(batch.future_goal, futures, strict=True))
    assert np.mean(batch.future_goal == batch.actor_goal) < 0.6


def test_a_nearby_goal_lies_from_its_state_as_a_future_goal_does_from_another():
    samples, _ = sampled_goals(1, nearby_share=0.5)
    ways = np.array([goals[0] - step["path"][step["age"]] for step, goals in samples])
    left = np.array([len(step["path"]) - step["age"] - 1 for step, _ in samples])
    futures = np.array([goals[0] - step["path"][step["age"]] for step, goals in sampled_goals(1)[0]])
    own, borrowed = ways == futures, ways == np.roll(futures, 1)
    assert (own | borrowed).all()
    assert np.mean(borrowed[own != borrowed]) == pytest.approx(0.5, abs=0.03)
    # Unlike a future goal, it need not be on the path.
    assert (ways > left).any()


def test_a_chunk_is_the_next_stored_actions_and_never_crosses_an_episodes_end():
    replay, stored = filled(history(2, UNROLL * 13, counting), 60, EPISODE)
    steps = jax.device_get(replay.sample(TASK, KEY, 4000, chunk=3))
    assert set(steps.state[:, 1]) == {i for i, step in stored.items() if len(step["path"]) - step["age"] > 3}
    np.testing.assert_array_equal(steps.action, steps.state[:, 1:] + [0.5, 1.5, 2.5])
    later = np.asarray(replay.state_after(TASK, steps, 2))
    np.testing.assert_array_equal(later, steps.state + 2)


@pytest.mark.parametrize("unrolls", [5, 13])
def test_a_window_cuts_the_trajectory_and_holds_the_random_goals(unrolls):
    total = UNROLL * unrolls
    replay, stored = filled(history(3, total, counting), 60, EPISODE)
    steps = replay.sample(TASK, KEY, 6000, window=10)
    others, steps = jax.device_get((replay.from_window(TASK, steps, jax.random.PRNGKey(1)), steps))
    firsts, places, cuts = set(), [], 0
    for (_, serial), (_, other), slot, (first_slot, size), length, terminated in zip(
        steps.state, others, steps.slot, steps.window, steps.length, steps.terminated, strict=True
    ):
        step, place = stored[serial], (slot - first_slot) % 60
        rest = len(step["path"]) - step["age"] - 1
        assert (size, length) == (10, min(rest, 10 - place))
        assert terminated == (step["ending"] == "fell" and rest <= 10 - place)
        assert serial - place <= other < serial - place + 10
        assert other in stored
        firsts.add(serial % total - place)
        places.append(place)
        cuts += length < rest
    assert firsts <= set(range(max(total - 60, 0), total - 9))
    assert len(firsts) > 0.9 * (min(total, 60) - 9)
    np.testing.assert_allclose(np.bincount(places) / 6000, 0.1, atol=0.025)
    assert cuts > 1000


def test_occupancies_equal_a_plain_loop():
    edges, (replay, stored) = [0, 1, 3, 8, 20], filled(history(4, UNROLL * 13, wandering), 60, EPISODE)
    steps = replay.sample(TASK, KEY, 300)
    goals = steps.state[:, :1] + np.random.default_rng(0).uniform(-0.7, 0.7, (300, 1))
    found = jax.device_get((steps.state, goals, *occupancies(TASK, replay, steps, goals, np.array(edges))))
    for state, goal, fractions, observed in zip(*found, strict=True):
        step = stored[state[1]]
        inside = [np.mean(abs(x - goal) < np.array([0.5, 0.25, 0.125])) for x in step["path"][step["age"] + 1 :]]
        inside += [0] * 20 * (step["ending"] == "fell")
        for j in range(4):
            seen = inside[edges[j] : edges[j + 1]]
            assert (observed[j], fractions[j]) == (bool(seen), pytest.approx(np.mean(seen or 0), abs=1e-5))


def collected(env, policy=lambda _, noise: 0 * noise, exploring=True, **options):
    behaviour = Behaviour(lambda _, observation, noise: policy(observation, noise).reshape(8, -1, 2), **options)
    workers = Workers(Simulator(env, episode_length=20), behaviour, 8, 100, Devices(1))
    _, seen = workers.program(np.zeros(4, np.uint32), np.uint32(exploring), {}, workers.unstarted())
    return jax.device_get(seen.transitions)


def test_chunks_are_played_out_and_a_new_one_starts_with_each_episode():
    steps = collected(Cliff(), lambda observation, _: 0.1 * observation[:, None, :2] * np.c_[[1, 2, 3]], chunk=3)
    place, time = steps.age % 3, np.arange(100)
    planned_at = np.take_along_axis(steps.observation, (time - place)[..., None], axis=1)[..., :2]
    np.testing.assert_allclose(steps.action, 0.1 * planned_at * (place[..., None] + 1), atol=1e-6)
    assert {0, 1, 2} == set(place[steps.ended])


@pytest.mark.parametrize("colour", [0, 1, 2])
def test_noise_of_any_colour_is_standard_normal_and_its_power_falls_with_frequency(colour):
    noise = np.asarray(coloured(jax.random.normal(KEY, (50, 4000)), colour))
    np.testing.assert_allclose(noise.std(axis=1), 1, atol=0.05)
    power = np.mean(np.abs(np.fft.rfft(noise, axis=0)[1:]) ** 2, axis=1)
    assert np.polyfit(np.log(np.arange(1, 26)), np.log(power), 1)[0] == pytest.approx(-colour, abs=0.02)


@pytest.mark.parametrize(("colour", "correlation"), [(0.0, 0), (1.0, 0.6)])
def test_an_agents_noise_runs_on_within_a_chunk_and_from_one_to_the_next(colour, correlation, monkeypatch):
    monkeypatch.setattr(SRL, "act_chunk", lambda *given: given[-1].reshape(-1, 2, 2))
    agent = SRL(chunk=2, noise_colour=colour, unroll_length=50, depth=1, h_dim=8)
    workers = Trainer(agent, configured("--env toys:Point --num-envs 64").run, Point(), Point()).collectors
    _, seen = workers.program(np.zeros(4, np.uint32), np.uint32(True), {}, workers.unstarted())
    actions = np.asarray(seen.transitions.action)
    for first in (0, 1):
        assert np.mean(actions[:, first:48:2] * actions[:, first + 1 : 49 : 2]) == pytest.approx(correlation, abs=0.1)


@pytest.mark.parametrize(("exploring", "different"), [(True, 8), (False, 40)])
def test_fixed_starts_hold_while_collecting_and_never_in_evaluation(exploring, different):
    steps = collected(Point(), exploring=exploring, fixed_starts=True)
    assert len(np.unique(steps.observation[steps.age == 0], axis=0)) == different


def test_each_episode_has_a_fresh_start_and_goal_and_keeps_its_last_state():
    steps = collected(Cliff())
    starts = steps.observation[steps.age == 0]
    assert len(starts) > 40
    assert len(np.unique(starts[:, :2], axis=0)) == len(np.unique(starts[:, 2:], axis=0)) == len(starts)
    np.testing.assert_allclose(steps.achieved, steps.observation[..., :2] + np.array([0.05, 0]), atol=1e-6)
    done, inside = (
        steps.achieved[..., 0] > 1,
        np.linalg.norm(steps.achieved - steps.observation[..., 2:], axis=-1) < 0.25,
    )
    np.testing.assert_array_equal(steps.terminated, done & ~inside)
    np.testing.assert_array_equal(steps.ended, done | (steps.age == 19))
    np.testing.assert_array_equal(steps.age[:, 1:], np.where(steps.ended, 0, steps.age + 1)[:, :-1])


class Stubborn(Point):
    """Reports its own goal at every step, whatever the last observation held, as Brax's environments do."""

    def reset(self, rng):
        state = super().reset(rng)
        return state.replace(info={"goal": state.obs[2:]})

    def step(self, state, action):
        return super().step(state.replace(obs=state.obs.at[2:].set(state.info["goal"])), action)


@pytest.mark.parametrize("exploring", [True, False])
def test_a_new_goal_comes_only_inside_the_old_one_and_never_in_evaluation(exploring):
    next_goal = functools.partial(SRL(next_goal_chance=0.3).next_goal, Task.of(Point()))

    steps = collected(Stubborn(), straight_there, exploring, next_goal=next_goal)
    goals, goes_on = steps.observation[..., 2:], ~steps.ended[:, :-1]
    changed = (goals[:, 1:] != goals[:, :-1]).any(axis=-1)
    inside = np.linalg.norm(steps.achieved - goals, axis=-1)[:, :-1] < Point.goal_reach_thresh
    assert not changed[goes_on & ~inside].any()
    assert changed[goes_on & inside].mean() == pytest.approx(0.3 * exploring, abs=0.08 * exploring)


def test_a_blow_up_ends_its_episode_and_stores_no_nan():
    steps = collected(Volcano())
    assert 0 < steps.non_finite.sum() < steps.ended.sum()
    assert steps.ended[steps.non_finite].all()
    assert all(np.isfinite(leaf).all() for leaf in steps)


def straight_there(observation, _):
    return (5 * (observation[:, 2:] - observation[:, :2])).clip(-1, 1)


@pytest.mark.parametrize("build", [EndsOnSuccess, KeepsItsOwnClock, lambda: EpisodeWrapper(Point(), 7, 1)])
def test_an_end_on_success_or_at_a_time_limit_is_no_termination(build):
    steps = collected(build(), straight_there if build is EndsOnSuccess else lambda _, noise: 0 * noise)
    assert steps.ended.sum() > 80
    assert not steps.terminated.any()
    assert build is EndsOnSuccess or set(steps.age[steps.ended]) == {6}


def test_an_auto_reset_wrapper_changes_nothing():
    def timed():
        return EpisodeWrapper(Cliff(), 7, 1)

    wrapped = adapted(Wrapper(AutoResetWrapper(timed())), "it")
    jax.tree.map(np.testing.assert_array_equal, collected(wrapped), collected(timed()))


def test_an_environment_that_resets_itself_by_hand_is_found_out():
    env, honest = ResetsItself(), Cliff()
    probe(env, 50)
    probe(honest, 50)
    assert not hasattr(honest, "resets_itself")
    steps = collected(env)
    assert steps.terminated.any()
    assert (steps.achieved[steps.terminated, 0] > 0.9).all()


def test_a_future_sequence_can_end_on_the_episodes_last_state():
    samples, _ = sampled_goals(3)
    last = [goals == step["path"][-3:].tolist() for step, goals in samples if len(step["path"]) - step["age"] == 5]
    # Two offsets fit, with weights 1 and γ.
    assert np.mean(last) == pytest.approx(0.8 / 1.8, abs=0.08)


@pytest.mark.parametrize(("capacity", "unrolls"), [(40, 1), (23, 9), (10, 6)])
def test_each_new_step_knows_how_far_it_is_from_its_episodes_start(capacity, unrolls):
    lanes = history(3, unrolls * UNROLL, wandering)
    replay, _ = filled(lanes, capacity, 4)
    newest = [lane[-UNROLL:] for lane in lanes]
    ages = np.array([[step["age"] for step in lane] for lane in newest])
    achieved = np.array([[[step["path"][step["age"] + 1]] for step in lane] for lane in newest])
    oldest = np.maximum(ages + np.arange(UNROLL, 0, -1) - capacity, 0)
    starts = [[step["path"][age] for step, age in zip(*pair, strict=True)] for pair in zip(newest, oldest, strict=True)]
    travels = replay.travels(TASK, Transitions(None, None, achieved, ages, None, None, None))
    np.testing.assert_allclose(travels, np.abs(achieved[..., 0] - starts), atol=1e-5)


class Untouched(Point):
    def move(self, position, action):
        return position + 0 * action


@pytest.mark.parametrize("is_stuck", [True, False])
def test_a_run_whose_object_never_moves_is_warned(is_stuck, caplog):
    row = train("srl", Untouched if is_stuck else "toys:Point", preset="smoke", depth=1).metrics[0]
    moved, trivial = row["training/moved_fraction"], row["training/trivial_goal_fraction"]
    assert (moved, trivial) == (0, 1) if is_stuck else moved > 0.8 and trivial < 0.6
    assert caplog.text.count("moved in only 0% of the latest episodes") == is_stuck


class LostAtOnce(Point):
    def step(self, state, action):
        """Nineteen episodes in twenty are lost, by their goal."""
        state = super().step(state, action)
        return state.replace(obs=jnp.where(state.obs[2] * 1000 % 1 < 0.95, jnp.nan, state.obs))


def test_lost_episodes_do_not_count_as_ones_that_did_not_move(caplog):
    sizes = {"num_envs": 64, "num_eval_envs": 128, "total_env_steps": 8192, "num_evals": 1}
    row = train("srl", LostAtOnce, preset="smoke", depth=1, fixed_starts=False, **sizes).metrics[0]
    assert row["training/blowups"] > 0.9 * row["training/episodes"]
    assert row["training/moved_fraction"] > 0.8
    assert "moved in only" not in caplog.text
