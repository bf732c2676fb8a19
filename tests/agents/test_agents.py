"""The networks, the losses, and the settings that the presets give."""

import re
import runpy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from helpers import HEXAPOD, ROOT, configured
from jax.flatten_util import ravel_pytree
from jaxgcrl.agents.crl import crl, losses
from scipy import stats

from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL, UserError
from jaxgcrl_srl.agents.chrono_srl import OccupancyLabels
from jaxgcrl_srl.agents.paper_srl import SurvivalBatch
from jaxgcrl_srl.agents.scaled_crl import ContrastiveBatch, all_energies
from jaxgcrl_srl.envs.task import Facts, Task
from jaxgcrl_srl.networks import layers
from jaxgcrl_srl.networks.actor import squashed_sample
from jaxgcrl_srl.networks.layers import Trunk, layer
from jaxgcrl_srl.training.algorithm import Schedule
from jaxgcrl_srl.training.devices import REPEATED, SPLIT, Devices
from jaxgcrl_srl.upstream.contrastive import contrastive_loss

TASK, KEY = Task(state_dim=3, action_size=2, goal_indices=(0, 2), radius=0.5), jax.random.PRNGKey(0)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def assert_close(ours, theirs, atol=1e-5):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=atol, rtol=1e-4), ours, theirs)


def test_the_fused_layer_equals_flax_in_value_and_gradient():
    def plain(x, kernel, bias, scale, shift):
        return nn.swish(nn.LayerNorm().apply({"params": {"scale": scale, "bias": shift}}, x @ kernel + bias))

    def value_and_gradient(form):
        value, pull_back = jax.vjp(form, normal(128, 5), normal(5, 64), *normal(3, 64))
        return value, pull_back(normal(128, 64) / 8)

    assert_close(*(jax.jit(value_and_gradient, static_argnums=0)(form) for form in (partial(layer, "float32"), plain)))


@pytest.mark.parametrize("depth", [0, 2, 4, 10])
def test_a_trunk_is_a_stem_and_blocks_of_four_with_a_skip(depth):
    trunk, x = Trunk(5, depth), normal(2, 3)
    output, variables = jax.device_get(jax.jit(trunk.init_with_output)(KEY, x))

    def layer(x, number):
        x = x @ variables["params"][f"dense_{number}"]["kernel"]
        x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-6)
        return x / (1 + np.exp(-x))

    x = layer(x, 0)
    for first in range(1, depth - 2, 4):
        x = x + layer(layer(layer(layer(x, first), first + 1), first + 2), first + 3)
    for number in range(depth // 4 * 4 + 1, depth + 1):
        x = layer(x, number)
    assert_close(output, x, atol=1e-3)


def test_the_actions_density_is_that_of_a_squashed_gaussian():
    mean, log_std = 0.5 * normal(50, 2), -1 + 0.3 * normal(50, 2)[::-1]
    action, log_density = jax.device_get(squashed_sample(mean, log_std, KEY))
    density = stats.norm.pdf(np.arctanh(action), mean, np.exp(log_std)) / (1 - action**2)
    assert_close(log_density, np.log(density).sum(-1), atol=1e-3)


@pytest.mark.parametrize("hidden", [True, False])
def test_without_positions_scaled_crls_loss_is_the_same_wherever_each_sample_lies(hidden):
    agent = ScaledCRL(depth=1, h_dim=8, relative_goals=True)
    task = replace(TASK, facts=Facts(open_ground=hidden))
    critic, loss = jax.jit(agent.init_critic, static_argnums=0)(task, KEY), jax.jit(agent.critic_loss, static_argnums=0)

    def moved_by(shift):
        state, goal = normal(16, 3), normal(1, 16, 2)[0] + shift
        state[:, TASK.goal_indices] += shift
        return float(loss(task, critic, ContrastiveBatch(state, normal(16, 2), goal, goal))[0])

    assert (moved_by(9 * normal(16, 2)) == pytest.approx(moved_by(0), rel=1e-4)) == hidden


def test_scaled_crls_critic_loss_is_jaxgcrls_on_the_same_embeddings():
    agent, batch = ScaledCRL(depth=1, h_dim=8), ContrastiveBatch(normal(16, 3), normal(16, 2), *normal(2, 16, 2))

    @jax.jit
    def both():
        critic = agent.init_critic(TASK, KEY)
        embeddings = dict(zip(("sa_encoder", "g_encoder"), agent.embed(TASK, critic, *batch[:3]), strict=True))
        given = dict.fromkeys(embeddings, SimpleNamespace(apply=lambda embedding, _: embedding))
        state = crl.TrainingState(
            0, 0, None, TrainState.create(apply_fn=None, params=embeddings, tx=optax.sgd(0)), None
        )
        transitions = SimpleNamespace(observation=normal(16, 5), action=batch.action)
        _, metrics = losses.update_critic(vars(crl.CRL()) | {"state_size": 3}, given, transitions, state, KEY)
        return agent.critic_loss(TASK, critic, batch)[0], metrics["critic_loss"]

    assert_close(*both())


@pytest.mark.parametrize("name", ["norm", "l2", "dot"])
def test_the_energies_of_all_pairs_are_jaxgcrls_in_value_and_gradient(name):
    def plain(name, rows, columns):
        return losses.energy_fn(name, rows[:, None], columns[None])

    def value_and_gradient(energies):
        rows = 5 + normal(9, 4)
        # The pairs on the diagonal are close, as training makes them.
        value, pull_back = jax.vjp(lambda *pair: energies(name, *pair), rows, rows + 0.05 * normal(4, 9).T)
        return value, pull_back(normal(9, 9))

    ours, theirs = value_and_gradient(all_energies), value_and_gradient(plain)
    np.testing.assert_array_equal(ours[0], theirs[0])
    assert_close(ours[1], theirs[1], atol=1e-4)


def test_the_cosine_energy_and_binary_nce_are_what_their_names_say():
    rows, columns = np.array([[3.0, 4], [2, 0]]), np.array([[6.0, 8], [0, -5]])
    assert_close(all_energies("cosine", rows, columns), np.array([[1, -0.8], [0.6, 0]]))
    # With σ = 3/4 everywhere, the two positives are right with that probability, and the two negatives with 1/4.
    assert_close(contrastive_loss("binary_nce", jnp.full((2, 2), np.log(3))), -(np.log(0.75) + np.log(0.25)) / 2)


def survival_batch(dwell):
    times = np.arange(16) % 7
    return SurvivalBatch(normal(16, 3), normal(16, 2), normal(16, dwell, 2), times, times % 2 == 0)


def test_an_update_equals_three_separate_steps_on_the_papers_losses():
    agent, batch = SRL(depth=1, h_dim=8, repr_dim=4, horizon=6, dwell=2), survival_batch(2)

    def actor_loss(actor, critic):
        goal = batch.goals[:, 0]
        action, log_density = squashed_sample(*agent.policy(TASK, actor, batch.state, goal), KEY)
        hazards = jax.nn.sigmoid(
            agent.predict(TASK, critic, batch.state, action, jnp.stack([goal, goal], axis=1)).logits
        )
        q = -jnp.cumprod(1 - hazards, axis=1)[:, :6] @ 0.999 ** jnp.arange(6)
        return jnp.mean(log_density - q), -log_density.mean()

    @jax.jit
    def both():
        learner = agent.init(TASK, KEY)
        actor, entropy = jax.grad(actor_loss, has_aux=True)(learner.params["actor"], learner.params["critic"])
        critic = jax.grad(lambda weights: agent.critic_loss(TASK, weights, batch)[0])(learner.params["critic"])
        # After one step, Adam's first moment is a tenth of the gradient.
        moments = {name: state[0].mu for name, state in agent.update(TASK, learner, batch, KEY)[0].optimiser.items()}
        return jax.tree.map(lambda mu: 10 * mu, moments), {"actor": actor, "critic": critic, "log_alpha": entropy + 1}

    assert_close(*both())


@pytest.mark.parametrize(
    ("agent", "batch"),
    [
        (SRL(depth=1, h_dim=8, repr_dim=4, horizon=6, relative_goals=True), survival_batch(1)),
        (ScaledCRL(depth=1, h_dim=8), ContrastiveBatch(normal(16, 3), normal(16, 2), *normal(2, 16, 2))),
    ],
)
def test_an_update_on_two_devices_equals_the_update_on_one(agent, batch):
    learner, devices = jax.jit(agent.init, static_argnums=0)(TASK, KEY), Devices(2)
    update = jax.jit(lambda learner, batch: agent.update(TASK, learner, batch, KEY))
    split, split_metrics = update(jax.device_put(learner, devices.repeated), jax.device_put(batch, devices.split))
    whole, whole_metrics = update(learner, batch)
    assert len(split.params["log_alpha"].devices()) == 2
    assert_close((split.optimiser, split_metrics), (whole.optimiser, whole_metrics), atol=1e-6)
    if agent.loss_is_a_mean_of_rows:
        # As the trainer runs it. Each device then draws the actor's noise for itself, so only the critic must agree.
        each = devices.each(lambda key, *inputs: agent.update(TASK, *inputs, key), REPEATED, SPLIT, result=REPEATED)
        assert_close(jax.jit(each)(KEY, learner, batch)[0].optimiser["critic"], whole.optimiser["critic"], atol=1e-6)


@pytest.mark.parametrize(
    ("env", "dwell", "batch_size", "discounting"),
    [
        ("ant_big_maze", 1, 512, 0.999),
        ("humanoid", 32, 1024, 0.999),
        ("humanoid_u_maze", 32, 1024, 0.999),
        ("arm_push_easy", 20, 512, 0.999),
        ("arm_binpick_hard", 20, 512, 0.99),
    ],
)
def test_the_default_preset_is_the_papers(env, dwell, batch_size, discounting):
    configuration = configured(["--env", env])
    expected = {"dwell": dwell, "batch_size": batch_size, "discounting": discounting, "h_dim": 256, "horizon": 1000}
    expected |= {
        "policy_lr": 3e-4,
        "critic_lr": 3e-4,
        "steps_per_update": 65.6 if env == "humanoid_u_maze" else 40,
        "unroll_length": 62,
        "tail": False,
    }
    expected |= {"min_replay_size": 1000, "max_replay_size": 10_000, "censoring": "horizon", "num_envs": 512}
    expected |= {"current_share": 0.05, "random_share": 0.1, "total_env_steps": 10**8, "episode_length": 1000}
    expected |= {"fast_physics": True}
    expected |= {"sample_window": 1000, "random_goals": "window", "fixed_starts": True, "chunk": 1}
    assert configuration.agent.full_title == "SRL"
    assert expected.items() <= (vars(configuration.run) | vars(configuration.agent)).items()


def test_a_presets_horizon_gives_way_to_more_bins():
    assert [configured(f"--env ant --preset cpu --num-bins {bins}").agent.horizon for bins in (64, 500)] == [200, 500]
    with pytest.raises(UserError, match="--horizon"):
        configured("--env ant --preset cpu --num-bins 500 --horizon 200")


@pytest.mark.parametrize(("scale", "horizon"), [(4, 1000), (16, 3000)])
def test_the_horizon_grows_where_a_route_would_outlast_it(scale, horizon):
    assert configured(f"--env ant_big_maze --maze-size-scaling {scale} --preset cpu").agent.horizon == horizon


@pytest.mark.parametrize(("name", "held", "reversed_"), [("impulse_cost", 1, 0), ("smoothness_cost", 0, 4)])
def test_one_cost_is_for_a_chunks_mean_action_and_the_other_for_its_changes(name, held, reversed_):
    plain = SRL(depth=1, h_dim=8, repr_dim=4, horizon=6, chunk=2)
    critic, batch, first = plain.init_critic(TASK, KEY), survival_batch(1), normal(16, 2)

    def cost(second):
        action = jnp.concatenate([first, second], axis=-1)
        free, charged = (each.objective(TASK, critic, batch, action) for each in (plain, replace(plain, **{name: 3})))
        return free - charged

    assert_close(cost(-first), 3 * reversed_ * (first**2).sum(axis=1), atol=1e-4)
    assert_close(cost(first), 3 * held * (first**2).sum(axis=1), atol=1e-4)


def test_a_robots_cost_on_changes_gives_way_to_single_actions_unless_it_was_asked_for():
    robot = f"--env {HEXAPOD} --preset cpu"
    assert configured(robot).agent.smoothness_cost > 0
    assert configured(f"{robot} --chunk 1").agent.smoothness_cost == 0
    with pytest.raises(UserError, match="needs a --chunk of 2"):
        configured(f"{robot} --chunk 1 --smoothness-cost 1")


@pytest.mark.parametrize(("worst", "mean_time"), [(1, 0.8 * 1 + 0.2 * 5), (0.25, 0.2 * 1 + 0.8 * 5), (0.1, 5)])
def test_the_cautious_example_values_the_mean_of_its_worst_times(worst, mean_time):
    """Four episodes in five arrive at step 1, and the fifth at step 5."""
    cautious = runpy.run_path(str(ROOT / "examples" / "risk.py"))["Cautious"](
        worst=worst, horizon=6, discounting=1 - 1e-6
    )
    logits = jnp.array([-30, np.log(4), -30, -30, -30, 30, 30])
    assert cautious.value_of(logits) == pytest.approx(-mean_time, abs=1e-3)


@pytest.mark.parametrize("agent", ["srl", "scaled_crl", "chrono_srl"])
@pytest.mark.parametrize("env", ["simple_big_maze", "arm_push_hard", "humanoid", "toys:Point"])
def test_small_is_the_published_method_with_its_sampling(agent, env):
    small, paper = (configured(f"--agent {agent} --env {env} --preset {name}").agent for name in ("small", "paper"))
    method = ("dwell", "discounting", "sample_window", "random_goals", "fixed_starts", "random_share", "encoder_stem")
    assert [getattr(small, name, None) for name in method] == [getattr(paper, name, None) for name in method]
    assert (small.extensions, small.h_dim) == ([], 64)


def test_annealing_takes_the_networks_rates_to_a_tenth_and_leaves_the_temperatures():
    agent = SRL(anneal_steps=400, steps_per_update=40, policy_lr=1.0, critic_lr=2.0, alpha_lr=3.0)
    for name, expected in {"actor": [1, 0.55, 0.1, 0.1], "critic": [2, 1.1, 0.2, 0.2], "log_alpha": [3] * 4}.items():
        adam, gradient = agent._optimisers()[name], jnp.ones(())
        # Under a constant gradient, Adam's step is its learning rate.
        _, steps = jax.lax.scan(
            lambda state, _, adam=adam: adam.update(1.0, state)[::-1], adam.init(gradient), None, 16
        )
        np.testing.assert_allclose(-steps[::5], expected, rtol=1e-3)


def test_the_bins_are_the_horizon_or_the_environments_own_episode_length():
    assert SRL().for_env(SimpleNamespace()).num_bins == 1000
    assert SRL().for_env(SimpleNamespace(episode_length=150)).num_bins == 150
    assert SRL(horizon=40).for_env(SimpleNamespace(episode_length=150)).num_bins == 40


def test_a_run_makes_at_least_the_steps_asked_for_however_the_flags_divide():
    random = np.random.default_rng(0)
    for total, envs, unroll, repeat, evals, least in random.integers(1, [30_000, 40, 30, 4, 20, 99], (300, 6)).tolist():
        config = SimpleNamespace(total_env_steps=total, num_envs=envs, action_repeat=repeat, num_evals=evals)
        schedule = Schedule.of(SRL(unroll_length=unroll, min_replay_size=least), config)
        evaluated = [done for done in range(schedule.iterations + 1) if schedule.evaluates_after(done)]
        assert schedule.total_steps >= total
        assert schedule.total_steps - envs * unroll * repeat < max(total, least * envs * repeat)
        assert schedule.warm_up * unroll < least <= (schedule.warm_up + 1) * unroll
        assert len(evaluated) == min(evals, schedule.iterations - schedule.warm_up)
        assert evaluated[-1] == schedule.iterations


@pytest.mark.parametrize(("depth", "count"), [(4, 722_217), (8, 1_385_257)])
def test_the_critic_of_ant_big_maze_has_the_published_number_of_parameters(depth, count):
    ant = Task(state_dim=29, action_size=8, goal_indices=(0, 1), radius=0.5)
    shapes = jax.eval_shape(lambda: SRL(depth=depth).init_critic(ant, KEY))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == count


@pytest.mark.parametrize("env", ["humanoid_published", "humanoid_u_maze"])
def test_the_published_humanoids_have_the_published_rate_of_updates(env):
    configuration = configured(f"--env {env}")
    assert Schedule.of(configuration.agent, configuration.run).updates_per_iteration == 484


@pytest.mark.parametrize(
    ("agent", "title"),
    [
        (SRL(depth=32, h_dim=64, critic_lr=0.1, discounting=0.9, future_discounting=0.9, sample_window=0), "SRL"),
        (ScaledCRL(depth=4), "scaled CRL"),
        (ScaledCRL(chunk=3), "scaled CRL+"),
        (ChronoSRL(h_dim=64), "ChronoSRL"),
        (ChronoSRL(chunk=3), "ChronoSRL+"),
        (SRL(relative_goals=True), "SRL+"),
        *((SRL(**{name: 0.1}), "SRL+") for name in ("explore_goals", "future_discounting", "commanded_share")),
        *((SRL(**{name: 2}), "SRL+") for name in ("chunk", "anneal_steps", "backup")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_extension_puts_a_plus_in_the_title(agent, title):
    assert agent.full_title == title


def test_chrono_srls_losses_and_objective_equal_plain_loops():
    agent, bins = ChronoSRL(depth=1, h_dim=8, repr_dim=4, horizon=6, discounting=0.5), [0, 1, 2, 3, 4, 5, 6]
    random, rate = np.random.default_rng(0), np.log(2)
    labels = OccupancyLabels(random.uniform(size=(16, 6)), random.uniform(size=(16, 6)) < 0.7, np.arange(16) < 4)
    batch = survival_batch(1)._replace(action=normal(16, 4), extra=labels)

    @jax.jit
    def computed():
        critic = agent.init_critic(TASK, KEY)
        inputs = TASK, critic, batch.state, batch.action
        gain = agent.objective(TASK, critic, batch, batch.action) - agent.value(*inputs, batch.actor_goal)
        return agent.predict(*inputs, batch.goals), agent.critic_loss(TASK, critic, batch), gain

    prediction, (total, losses), gain = jax.device_get(computed())
    times, separations, entropies = [], [], []
    for i in range(16):
        for j in range(16):
            distance = np.linalg.norm(prediction.z_sa[i] - prediction.z_g[j])
            if i == j and batch.event[i] and batch.time[i] >= 1:
                error = abs(distance - rate * batch.time[i])
                times.append(error**2 / 2 if error < 1 else error - 0.5)
            if not batch.event[i] if i == j else np.linalg.norm(batch.goals[i] - batch.goals[j]) > 0.5:
                separations.append(max(0, rate * 6 - distance))
        inside = 1 / (1 + np.exp(-prediction.occupancy_logits[i]))
        for p, target, seen in zip(inside, labels.fractions[i], labels.observed[i], strict=True):
            entropies += [-target * np.log(p) - (1 - target) * np.log(1 - p)] * int(seen)
        assert gain[i] == pytest.approx(0.25 * sum(0.5**t * inside[t] for t in bins[1:-1]), rel=1e-3)
    expected = {
        "time_loss": np.mean(times),
        "separation_loss": np.mean(separations),
        "occupancy_loss": np.mean(entropies),
    }
    assert min(expected.values()) > 0.1
    assert {name: losses[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert total == pytest.approx(sum(expected.values()) + losses["hazard_loss"], rel=1e-4)


def test_each_agent_has_its_own_defaults():
    assert (SRL().random_share, ScaledCRL().random_share) == (0.1, 0)
    assert (SRL().discounting, ScaledCRL().discounting, ChronoSRL().discounting) == (0.999, 0.99, 0.999)
    expected = {"chunk": 2, "future_discounting": 0.99, "repr_dim": 64, "random_share": 0.1, "occupancy_head": True}
    assert expected.items() <= vars(configured("--agent chrono_srl --env ant").agent).items()


def test_bfloat16_is_for_the_hidden_products_alone():
    inputs = jax.random.normal(jax.random.PRNGKey(0), (5, 3))
    exact, short = (layers.Encoder(8, 2, 4, dtype) for dtype in ("float32", "bfloat16"))
    params = exact.init(jax.random.PRNGKey(1), inputs)

    def gradient(network):
        with layers.fused_gradients():
            return jax.jit(jax.grad(lambda params: jnp.sum(network.apply(params, inputs) ** 2))).lower(params)

    products = re.findall(r"dot_general.*: \((.*)\) -> tensor<\w+x(\w+)>", gradient(short).as_text())
    assert {result for _, result in products} == {"f32"}
    # The hidden layers are 8 by 8. The stem reads 3 numbers, and the output has 4.
    assert {"5x8xbf16", "8x8xbf16", "8x5xbf16"} == set(re.findall(r"\dx\dxbf16", str(products)))
    ours, theirs = (ravel_pytree(gradient(network).compile()(params))[0] for network in (short, exact))
    assert 0 < np.abs(ours - theirs).max() < 0.03 * np.abs(theirs).max()


@pytest.mark.parametrize("kind", [SRL, ScaledCRL])
def test_the_compute_dtype_reaches_the_actor_and_the_critic_and_is_no_extension(kind):
    agent, task = kind(depth=4, h_dim=8, compute_dtype="bfloat16"), Task(2, 1, (0,), 0.5)
    params = jax.eval_shape(lambda: agent.init(task, jax.random.PRNGKey(0))).params
    acting = jax.make_jaxpr(lambda params: agent.act_chunk(task, params, jnp.zeros((1, 3))))(params)
    valuing = jax.make_jaxpr(lambda critic: agent.value(task, critic, *map(jnp.zeros, [(1, 2), (1, 1), (1, 1)])))
    assert "bf16" in str(acting) and "bf16" in str(valuing(params["critic"]))
    assert not agent.extensions and {str(leaf.dtype) for leaf in jax.tree.leaves(params)} == {"float32"}
