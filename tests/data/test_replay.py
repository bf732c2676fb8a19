"""The replay buffer and the relabeler against a plain list of episodes, across their ends and the ring's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.envs import Wrapper
from brax.envs.wrappers.training import AutoResetWrapper, EpisodeWrapper
from toys import Cliff, EndsOnSuccess, KeepsItsOwnClock, Point, ResetsItself, Volcano

from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL, train
from jaxgcrl_srl.data.relabeler import occupancies
from jaxgcrl_srl.data.replay import ReplayBuffer, Transitions
from jaxgcrl_srl.envs.adapters import adapted
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.training.probe import probe
from jaxgcrl_srl.training.rollout import Behaviour, Workers
from jaxgcrl_srl.training.simulator import Simulator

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


def test_scaled_crls_positives_are_future_states_under_every_extension():
    replay, stored = filled(history(1, UNROLL * 13, counting), 60, EPISODE)
    batch = jax.device_get(ScaledCRL(random_share=0.2, commanded_share=0.3).sample(TASK, replay, KEY, 2000))
    futures = [stored[serial]["path"][stored[serial]["age"] + 1 :] for serial in batch.state[:, 1]]
    assert all(goal in later for (goal,), later in zip(batch.future_goal, futures, strict=True))
    assert np.mean(batch.future_goal == batch.actor_goal) < 0.6


def test_chrono_srls_chunk_is_the_next_stored_actions_and_never_crosses_an_episodes_end():
    replay, stored = filled(history(2, UNROLL * 13, counting), 60, EPISODE)
    steps = jax.device_get(ChronoSRL(chunk=3, sample_window=0).draw(TASK, replay, KEY, 4000))
    assert set(steps.state[:, 1]) == {i for i, step in stored.items() if len(step["path"]) - step["age"] > 3}
    np.testing.assert_array_equal(steps.action, steps.state[:, 1:] + [0.5, 1.5, 2.5])
    later = np.asarray(replay.state_after(TASK, steps, 2))
    np.testing.assert_array_equal(later, steps.state + 2)


@pytest.mark.parametrize("chunk", [2, 4])
@pytest.mark.parametrize("kind", [SRL, ScaledCRL])
def test_fatal_steps_are_as_common_in_the_samples_as_in_the_replay_buffer(kind, chunk):
    replay, stored = filled(history(2, UNROLL * 13, counting), 60, EPISODE)
    steps = jax.device_get(kind(chunk=chunk, sample_window=0).draw(TASK, replay, KEY, 40_000))
    fatal = np.mean([step["last"] and step["ending"] == "fell" for step in stored.values()])
    assert np.mean(steps.terminated & (steps.length == 1)) == pytest.approx(fatal, rel=0.1) and fatal > 0.02
    # Played actions are the stored ones, and none is the next episode's.
    ahead, is_played = steps.action - steps.state[:, 1:] - 0.5, np.arange(chunk) < steps.length[:, None]
    assert (ahead == np.arange(chunk))[is_played].all()
    assert np.mean(ahead[~is_played] < 0) > 0.9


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
def test_a_new_goal_is_kept_while_collecting_and_never_comes_in_evaluation(exploring):
    def next_goal(params, key, observation, is_first, fresh):
        return jnp.where(is_first[:, None], 7.0, observation[:, 2:])

    steps = collected(Stubborn(), straight_there, exploring, next_goal=next_goal)
    np.testing.assert_array_equal(steps.observation[..., 2] == 7, exploring & (steps.age > 0))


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
    np.testing.assert_allclose(travels, np.abs(achieved[..., 0] - starts) / TASK.radius, atol=1e-5)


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
