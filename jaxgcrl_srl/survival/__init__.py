"""The paper's three pieces and their maths, for any training loop. They need only JAX and Flax.

docs/method.md maps each equation to its function, and puts them together.
"""

from .backup import SoftLabel, backup_label, backup_steps, soft_hazard_nll
from .bins import bin_edges
from .bounds import occupancy_bounds
from .forecast import discounted_area, survival_curve
from .head import TemporalBasisHead
from .hitting import first_hit, sample_goal_sequence
from .likelihood import hazard_nll
from .value import q_value

__all__ = [  # noqa: RUF022  (in the order of their use)
    "bin_edges",
    "sample_goal_sequence",
    "first_hit",
    "TemporalBasisHead",
    "hazard_nll",
    "q_value",
    "survival_curve",
    "discounted_area",
    "occupancy_bounds",
    "backup_steps",
    "backup_label",
    "SoftLabel",
    "soft_hazard_nll",
]
