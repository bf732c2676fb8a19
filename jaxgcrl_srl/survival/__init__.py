"""The paper's maths, as pure functions on arrays. docs/method.md maps each equation to its function."""

from .backup import SoftLabel, backup_label, backup_steps, soft_hazard_nll
from .bins import bin_edges
from .hitting import first_hit
from .likelihood import hazard_nll
from .value import q_value

__all__ = [
    "SoftLabel",
    "backup_label",
    "backup_steps",
    "bin_edges",
    "first_hit",
    "hazard_nll",
    "q_value",
    "soft_hazard_nll",
]
