"""Statistics over seeds, as Agarwal et al. recommend (arXiv 2108.13264), computed by SciPy."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

SEEDS_FOR_AN_INTERVAL = 3
_RESAMPLES = 2000


class Estimate(NamedTuple):
    value: Any
    low: Any = None
    """With `high`, the 95% percentile bootstrap interval; None with too few seeds."""
    high: Any = None


def interquartile_mean(scores: np.ndarray) -> Estimate:
    """Over the last axis, which has one score for each seed. Below four seeds nothing is trimmed: it is the mean."""
    return _estimate(lambda sample, axis: stats.trim_mean(sample, 0.25, axis=axis), scores)


def probability_of_improvement(ours: np.ndarray, theirs: np.ndarray) -> Estimate:
    """The chance that a seed of ours beats a seed of theirs, with ties as a half: Mann and Whitney's U, scaled."""

    def share_of_pairs(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
        return stats.mannwhitneyu(x, y, axis=axis, method="asymptotic").statistic / (len(ours) * len(theirs))

    return _estimate(share_of_pairs, ours, theirs)


def _estimate(statistic: Callable[..., Any], *samples: np.ndarray) -> Estimate:
    with warnings.catch_warnings():
        # SciPy warns when every seed has the same score, which is common at 0 and at 1.
        warnings.simplefilter("ignore")
        value = statistic(*samples, axis=-1)
        if min(sample.shape[-1] for sample in samples) < SEEDS_FOR_AN_INTERVAL:
            return Estimate(value)
        seeded = np.random.default_rng(0)
        result = stats.bootstrap(
            samples, statistic, n_resamples=_RESAMPLES, axis=-1, method="percentile", random_state=seeded
        )
    return Estimate(value, *result.confidence_interval)
