"""The paper's three pieces, as a researcher with a loop of their own uses them."""

import doctest
import importlib.metadata
import runpy
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from lifelines import KaplanMeierFitter

import jaxgcrl_srl
from jaxgcrl_srl import load_critic, register_env, survival
from jaxgcrl_srl.networks.hazard_critic import HazardCritic
from jaxgcrl_srl.settings.configuration import package_versions
from jaxgcrl_srl.survival import TemporalBasisHead, bin_edges, occupancy_bounds, sample_goal_sequence, survival_curve
from jaxgcrl_srl.training.evaluation import Arrivals

KEY = jax.random.PRNGKey(0)


@pytest.mark.slow
def test_the_pieces_load_neither_brax_nor_jaxgcrl_whose_import_still_finds_the_plug_in():
    script = """
import sys
from jaxgcrl_srl import survival
from jaxgcrl_srl.survival import *
assert not {"brax", "jaxgcrl", "mujoco", "wandb", "matplotlib"} & sys.modules.keys()
from jaxgcrl.utils.config import legal_envs
from jaxgcrl.agents import SRL
import jaxgcrl_srl
assert SRL is jaxgcrl_srl.SRL and "ant_u5_maze" in legal_envs
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("name", sorted(set(survival.__all__) - {"SoftLabel"}))
def test_each_piece_has_a_worked_example(name):
    piece, names = getattr(survival, name), vars(survival) | {"jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(piece.__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize(("discount", "dwell"), [(0.7, 1), (0.9, 3), (1.0, 2)])
def test_a_goal_sequence_starts_at_a_geometric_step_within_the_real_ones(discount, dwell):
    trajectory, keys = 1.0 + jnp.arange(10)[:, None], jax.random.split(KEY, 20_000)
    goals = jax.jit(jax.vmap(lambda key: sample_goal_sequence(key, trajectory, 7, dwell, discount)))(keys)[..., 0]
    np.testing.assert_array_equal(goals, goals[:, :1] + np.arange(dwell))
    odds = discount ** np.arange(1, 9 - dwell)
    np.testing.assert_allclose(np.bincount(goals[:, 0].astype(int))[1:] / len(keys), odds / odds.sum(), atol=0.012)
    assert sample_goal_sequence(KEY, trajectory, 2, 4, discount)[:, 0].tolist() == [1, 2, 2, 2]


def test_the_head_is_the_one_in_the_agents_critic():
    critic, inputs = HazardCritic(8, 1, 0, 4, basis_rank=3, num_bins=5), jax.random.normal(KEY, (2, 6, 4))
    variables = critic.init(KEY, *inputs)
    prediction, seen = critic.apply(variables, *inputs, capture_intermediates=True)
    own = {name: variables["params"][name] for name in ("coefficients", "basis", "first_logit")}
    logits = TemporalBasisHead(5, 3).apply({"params": own}, seen["intermediates"]["head"]["__call__"][0])
    np.testing.assert_allclose(logits, prediction.logits, atol=1e-6)


def test_the_pieces_work_together_under_jit_vmap_and_grad():
    head, edges, trajectories = TemporalBasisHead(4, 2), bin_edges(9, 4), jax.random.normal(KEY, (5, 9, 2))

    def loss(variables, trajectory, key):
        goals = sample_goal_sequence(key, trajectory, 8, 2, 0.9)
        time, event = survival.first_hit(trajectory, goals, 0.1, 8)
        logits = head.apply(variables, goals.ravel())
        steps = survival.backup_steps(trajectory, goals, lambda a, b: jnp.abs(a - b).sum(-1) < 0.1, 2)
        soft = survival.soft_hazard_nll(logits, survival.backup_label(time, event, steps, True, logits, edges))
        terms = survival.hazard_nll(logits, time, event, edges), survival.q_value(logits, edges, 0.9), soft
        return sum(terms) + survival_curve(logits, edges).sum() + occupancy_bounds(trajectory.T > 0, 2).bound

    variables, keys = head.init(KEY, jnp.zeros(4)), jax.random.split(KEY, 5)
    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(variables, trajectories, keys)
    for ours, alone in zip(
        *map(jax.tree.leaves, (gradients, jax.jit(jax.grad(loss))(variables, trajectories[3], keys[3]))), strict=True
    ):
        assert np.abs(alone).max() > 0
        np.testing.assert_allclose(ours[3], alone, atol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sample_goal_sequence(KEY, np.zeros((2, 5, 2)), 5, 1, 0.9),
        lambda: sample_goal_sequence(KEY, np.zeros((5, 2)), 5, 0, 0.9),
        lambda: sample_goal_sequence(KEY, np.zeros((5, 2)), 5, 1, 1.5),
        lambda: survival_curve(np.zeros(4), [0, 1, 2]),
        lambda: jax.jit(survival_curve)(np.zeros(3), np.arange(3)),
        lambda: TemporalBasisHead(0, 2).init(KEY, np.zeros(3)),
        lambda: occupancy_bounds([True, False], 1),
        lambda: survival.hazard_nll(np.zeros((4, 3)), np.zeros(5), True, [0, 1, 2]),
        lambda: survival.backup_label(0, True, 1, True, np.zeros(4), [0, 1, 2]),
        lambda: survival.soft_hazard_nll(np.zeros((4, 3)), survival.SoftLabel(np.zeros(3), np.zeros(3))),
        lambda: survival.backup_steps(np.zeros((2, 1)), np.zeros((3, 1)), np.equal, 2),
    ],
)
def test_a_wrong_shape_or_value_is_refused(call):
    with pytest.raises(ValueError, match=r"expected|must be|cannot be|logits are"):
        call()


def test_a_quantile_is_the_first_time_at_which_the_forecast_reaches_it():
    critic, goals = load_critic(ROOT / "tests/stored_runs/format_1"), [[1.0, 1.0], [0.1, 0.0]]
    curves, levels = np.asarray(critic.curve([0, 0], goals)), [0, 0.3, 0.9, 1]
    expected = [[next((t for t, p in enumerate(curve) if p >= q), np.inf) for q in levels] for curve in curves]
    assert critic.quantile([0, 0], goals, levels).tolist() == expected
    np.testing.assert_array_equal(critic.quantile([0, 0], goals, 0.5) + 1, critic.median_time([0, 0], goals))
    with pytest.raises(ValueError, match="probability"):
        critic.quantile([0, 0], goals, 90)


@pytest.mark.parametrize("rate", [0.01, 0.06, 0.3])
def test_the_curve_and_the_median_of_arrival_are_those_of_lifelines(rate):
    inside = np.random.default_rng(0).random((41, 30)) < rate
    times = [next((t + 1 for t in range(30) if row[t]), 30) for row in inside]
    ours = Arrivals.of(SimpleNamespace(inside_by_step=inside))
    theirs = KaplanMeierFitter().fit(times, inside.any(axis=1))
    np.testing.assert_allclose(1 - ours.curve, theirs.predict(np.arange(len(ours.curve))), atol=1e-9)
    assert ours.median == theirs.median_survival_time_


def test_there_is_one_version(jaxgcrl):
    version = jaxgcrl_srl.__version__
    assert jaxgcrl("--version").out.split()[-1] == package_versions()["jaxgcrl-srl"] == version
    assert importlib.metadata.version("jaxgcrl-srl") == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.slow
def test_the_single_file_is_short_and_learns():
    from toys import Point

    file = ROOT / "examples" / "single_file.py"
    example = runpy.run_path(str(file))
    register_env("point", Point)
    sizes = {"iterations": 5, "updates": 150, "episode_length": 20, "num_bins": 8, "width": 24, "batch_size": 64}
    assert example["main"](example["Args"]("point", action_repeat=1, learning_rate=5e-3, discount=0.9, **sizes)) > 0.8
    assert len(file.read_text().splitlines()) <= 250
