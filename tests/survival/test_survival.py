"""The maths against worked values, plain Python loops and lifelines."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from lifelines import KaplanMeierFitter

from jaxgcrl_srl.survival import bin_edges, first_hit, hazard_nll, q_value
from jaxgcrl_srl.survival.bounds import bounds_of, exit_counts, occupancy_bounds
from jaxgcrl_srl.survival.forecast import arrival_curve, kaplan_meier, quantile
from jaxgcrl_srl.survival.value import log_survival

LOGITS = [-1.0, 0.5, 0.0, -2.0, 1.5]
UNIT, GEOMETRIC = [0, 1, 2, 3, 4], [0, 2, 4, 8, 16]


@pytest.mark.parametrize(
    ("horizon", "edges"),
    [
        (4, UNIT),
        (16, GEOMETRIC),
        (1000, [0, 10, 100, 1000]),
        (1000, [0, 1, 2, 3, 5, 8, 13, 20, 31, 48, 74, 115, 177, 273, 421, 649, 1000]),
        (150, [0, 150]),
        (1000, list(range(1001))),
    ],
)
def test_worked_edges(horizon, edges):
    assert bin_edges(horizon, len(edges) - 1).tolist() == edges


def test_edges_equal_those_found_with_integers_alone():
    for horizon in [*range(1, 40), 64, 81, 125, 243]:
        for bins in range(1, min(horizon, 40) + 1):
            edges = [0]
            for j in range(1, bins + 1):
                edges.append(max(edges[-1] + 1, max(b for b in range(horizon + 1) if b**bins <= horizon**j)))
            assert np.asarray(bin_edges(horizon, bins)).tolist() == edges
            assert edges[-1] == horizon


@pytest.mark.parametrize(
    ("edges", "time", "event", "nll"),
    [
        (UNIT, 0, True, 1.313262),
        (UNIT, 3, True, 4.107414),
        (UNIT, 2, False, 1.980486),
        (UNIT, -1, False, 0),
        (UNIT, 9, True, 3.808827),
        (GEOMETRIC, 4, True, 1.980486),
        (GEOMETRIC, 5, True, 4.107414),
        (GEOMETRIC, 7, False, 1.980486),
        (GEOMETRIC, 16, False, 3.808827),
    ],
)
def test_worked_likelihoods(edges, time, event, nll):
    assert hazard_nll(LOGITS, time, event, edges) == pytest.approx(nll, abs=1e-5)


@pytest.mark.parametrize(
    ("edges", "discount", "tail", "q"),
    [
        (UNIT, 0.9, False, -1.179856),
        (UNIT, 1.0, False, -1.266617),
        (GEOMETRIC, 0.9, False, -2.423163),
        (GEOMETRIC, 0.9, True, -2.464252),
    ],
)
def test_worked_values(edges, discount, tail, q):
    assert q_value(LOGITS, edges, discount, tail) == pytest.approx(q, abs=1e-5)


@pytest.mark.parametrize(
    ("path", "goals", "length", "expected"),
    [
        ([0, 5, 5], [0], 3, (0, True)),
        ([3, 2, 1, 0.4, 0], [0], 5, (3, True)),
        ([2, 0, 2, 0, 0, 0], [0, 0, 0], 6, (3, True)),
        ([2, 0, 2, 4, 6], [0, 0], 5, (3, False)),
        ([2, 1, 0, 1, 2, 3], [1, 2], 6, (3, True)),
        ([3, 2, 0, 0, 0], [0, 0], 3, (1, False)),
        ([0, 0, 0], [0, 0, 0], 1, (-1, False)),
        ([0], [0, 0, 0], 1, (-1, False)),
        ([3, 0.5], [0], 2, (1, True)),
    ],
)
def test_worked_hitting_times(path, goals, length, expected):
    assert first_hit(np.array(path, float)[:, None], np.array(goals, float)[:, None], 0.5, length) == expected


@pytest.mark.parametrize("dwell", [1, 2, 5])
def test_hitting_times_equal_a_plain_loop(dwell):
    random = np.random.default_rng(dwell)
    paths, goals = random.integers(0, 2, (300, 12, 2)) * 1.0, random.integers(0, 2, (300, dwell, 2)) * 1.0
    lengths = random.integers(0, 13, 300)
    times, events = jax.jit(jax.vmap(first_hit, (0, 0, None, 0)))(paths, goals, 1.1, lengths)
    for path, goal, length, time, event in zip(paths, goals, lengths, times.tolist(), events.tolist(), strict=True):
        starts = range(length - dwell + 1)
        hits = [t for t in starts if all(math.dist(path[t + i], goal[i]) <= 1.1 for i in range(dwell))]
        assert (time, event) == ((hits[0], True) if hits else (max(length - dwell, -1), False))
    assert 0 < events.mean() < 1


@pytest.mark.parametrize(("horizon", "bins"), [(30, 7), (12, 12), (1000, 1000)])
def test_likelihood_and_value_equal_plain_loops(horizon, bins):
    random, edges = np.random.default_rng(bins), bin_edges(horizon, bins).tolist()
    logits = random.normal(-math.log(bins), 1, (40, bins + 1))
    times, events = random.integers(0, horizon + 5, 40), random.random(40) < 0.5
    nlls = np.asarray(jax.jit(hazard_nll)(logits, times, events, np.array(edges)))
    values = np.asarray(jax.jit(q_value)(logits, np.array(edges), 0.999))
    for row, time, event, nll, value in zip(logits, times, events, nlls, values, strict=True):
        hazards = 1 / (1 + np.exp(-row))
        survival = np.cumprod(1 - hazards)
        if event and time <= horizon:
            j = next(j for j, edge in enumerate(edges) if edge >= time)
            likelihood = hazards[j] * (survival[j - 1] if j else 1)
        else:
            likelihood = survival[max(j for j, edge in enumerate(edges) if edge <= time)]
        assert nll == pytest.approx(-math.log(likelihood), rel=1e-4)
        expected = -sum(0.999**t * survival[j] for j in range(bins) for t in range(edges[j], edges[j + 1]))
        assert value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("logit", "q", "slope"), [(-100.0, -1000, -1), (100.0, 0, 0)])
def test_extreme_logits_keep_values_and_gradients_finite(logit, q, slope):
    logits, edges = jnp.full(1001, logit), bin_edges(1000, 1000)
    nll, nll_gradient = jax.value_and_grad(hazard_nll)(logits, 500, True, edges)
    value, value_gradient = jax.value_and_grad(q_value)(logits, edges, 0.999, True)
    assert np.isfinite([nll, *nll_gradient, *value_gradient]).all()
    assert value == pytest.approx(q, abs=0.1)
    assert nll_gradient[500] == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bin_edges(4, 5),
        lambda: bin_edges(4, 0),
        lambda: hazard_nll(LOGITS[:4], 1, True, UNIT),
        lambda: q_value(LOGITS, UNIT, 1.0, tail=True),
        lambda: first_hit(np.zeros((5, 2)), np.zeros((1, 3)), 0.5, 5),
    ],
)
def test_nonsense_is_refused(call):
    with pytest.raises(ValueError, match=r"must be|expected"):
        call()


def test_fitted_hazards_recover_the_distribution_and_kaplan_meier():
    random, edges = np.random.default_rng(0), bin_edges(12, 12)
    true_times, censoring = random.binomial(14, 0.45, 8000), random.integers(0, 20, 8000).clip(max=12)
    times, events = np.minimum(true_times, censoring), true_times <= censoring
    adam = optax.adam(optax.cosine_decay_schedule(0.3, 400))

    def step(carry, _):
        gradient = jax.grad(lambda logits: hazard_nll(logits, times, events, edges).mean())(carry[0])
        change, state = adam.update(gradient, carry[1])
        return (carry[0] + change, state), None

    (logits, _), _ = jax.lax.scan(step, (jnp.full(13, -3.0), adam.init(jnp.zeros(13))), None, 400)
    fitted = np.exp(log_survival(logits))
    truth = 1 - np.cumsum([math.comb(14, t) * 0.45**t * 0.55 ** (14 - t) for t in range(13)])
    np.testing.assert_allclose(fitted, truth, atol=0.02)
    reference = KaplanMeierFitter().fit(times, events).predict(list(range(13)))
    np.testing.assert_allclose(fitted, reference, atol=2e-3)
    np.testing.assert_allclose(1 - kaplan_meier(times, events, 13), reference, atol=1e-5)


def test_a_constant_hazard_forecasts_a_geometric_time():
    edges = np.array(GEOMETRIC)
    hazards = 1 - 0.9 ** np.diff(edges, prepend=-1)
    curve = arrival_curve(np.log(hazards / (1 - hazards)), edges, 16)
    np.testing.assert_allclose(curve, 1 - 0.9 ** np.arange(1, 18), atol=1e-5)
    assert (quantile(curve, 0.5), quantile(curve[:5], 0.5)) == (6, np.inf)


@pytest.mark.parametrize("dwell", [1, 3])
def test_bounds_equal_a_plain_loop_and_lie_below_occupancy(dwell):
    random, gaps = np.random.default_rng(dwell), []
    for _ in range(60):
        inside = random.random((7, 10)) < random.random()
        times = [next((t for t in range(11 - dwell) if row[t : t + dwell].all()), math.inf) for row in inside]
        exits, tight = [], 0
        for t in range(1, 11):
            if arrived := [row for row, time in zip(inside, times, strict=True) if time < t]:
                exits.append(np.mean([not row[t - 1] for row in arrived]))
                tight += (1 - exits[-1]) * len(arrived) / 7
        worst = max(exits, default=0)
        bounds = np.array(bounds_of(*jax.device_get(exit_counts(inside, dwell)), 7))
        assert np.array(occupancy_bounds(inside, dwell)) == pytest.approx(bounds, abs=1e-5)
        assert bounds == pytest.approx([worst, (1 - worst) * (10 - np.minimum(times, 10).mean()), tight], abs=1e-5)
        assert bounds[1] <= bounds[2] <= inside.sum() / 7
        gaps.append(bounds[2] - bounds[1])
    assert max(gaps) > 0


@pytest.mark.parametrize("bins", [1, 31, 32, 70, 1000])
def test_q_and_its_gradient_equal_the_plain_formulas(bins):
    logits = np.random.default_rng(bins).normal(-np.log(bins), 1, (3, bins + 1))
    logits[1, bins // 2], logits[2, 0] = np.inf, 0
    hazards = 1 / (1 + np.exp(-logits))
    costs = np.append(0.999 ** np.arange(bins), 0) * np.cumprod(1 - hazards, axis=1)
    from_each_bin_on = np.cumsum(costs[:, ::-1], axis=1)[:, ::-1]
    value_and_gradient = jax.value_and_grad(lambda row: q_value(row, np.arange(bins + 1), 0.999))
    q, gradient = jax.jit(jax.vmap(value_and_gradient))(logits)
    np.testing.assert_allclose(q, -costs.sum(axis=1), rtol=1e-4)
    np.testing.assert_allclose(gradient, hazards * from_each_bin_on, rtol=1e-3, atol=1e-6)
