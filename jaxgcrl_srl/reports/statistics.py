"""Statistics over seeds, computed by SciPy.

The measures are those that Agarwal et al. recommend (arXiv 2108.13264). Their bootstrap intervals are not used: with
the three to five seeds of one task, a "95%" bootstrap interval holds the truth only 75 to 90% of the time.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

SEEDS_FOR_AN_INTERVAL = 3
# With more pairs of seeds, the normal approximation is close, and the exact test takes minutes and gigabytes.
_PAIRS_FOR_AN_EXACT_TEST = 900


class Estimate(NamedTuple):
    value: Any
    low: Any = None
    """With `high`, the 95% interval; None where none is claimed."""
    high: Any = None


@np.errstate(invalid="ignore")
def interquartile_mean(scores: np.ndarray, limits: tuple[float, float] = (0, np.inf)) -> Estimate:
    """Over the last axis, which has one score for each seed. Below four seeds nothing is trimmed: it is the mean.

    The interval is Yuen's t interval for a trimmed mean (Biometrika, 1974), which with nothing trimmed is Student's. It
    is never narrower than Student's about the same centre, since with few seeds those in the middle can agree by luck.
    Where a score is infinite, as the time of a seed that never arrives, the interval is NaN.
    """
    count, value = scores.shape[-1], stats.trim_mean(scores, 0.25, axis=-1)
    if count < SEEDS_FOR_AN_INTERVAL:
        return Estimate(value)
    ordered, cut = np.sort(scores, axis=-1), count // 4

    def half_width(sample: np.ndarray, kept: int) -> np.ndarray:
        return stats.t.ppf(0.975, kept - 1) * np.sqrt(count * sample.var(axis=-1) / (kept * (kept - 1)))

    winsorised = np.clip(ordered, ordered[..., [cut]], ordered[..., [count - 1 - cut]])
    width = np.maximum(half_width(winsorised, count - 2 * cut), half_width(scores, count))
    return Estimate(value, np.clip(value - width, *limits), np.clip(value + width, *limits))


def standard_deviation(scores: np.ndarray) -> float | None:
    return float(scores.std(ddof=1)) if len(scores) > 1 and np.isfinite(scores).all() else None


def probability_of_improvement(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """(the probability that a seed of ours beats a seed of theirs, with ties as a half; its two-sided p-value).

    This is Mann and Whitney's U, scaled, and their test: with few seeds the exact one, which ties make cautious.
    No interval holds its level with few seeds, so none is given.
    """
    is_small = len(ours) * len(theirs) <= _PAIRS_FOR_AN_EXACT_TEST
    test = stats.mannwhitneyu(ours, theirs, method="exact" if is_small else "asymptotic")
    return float(test.statistic) / (len(ours) * len(theirs)), float(test.pvalue)
