"""Draws docs/method.png with the package's own maths.

python experiments/method_figure.py
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxgcrl_srl.reports.style import PALETTE, figure_style
from jaxgcrl_srl.survival import bin_edges, q_value
from jaxgcrl_srl.survival.value import log_survival

_HORIZON, _DISCOUNT = 100, 0.99


def main() -> None:
    edges = bin_edges(_HORIZON, _HORIZON)
    with figure_style():
        figure = Figure(figsize=(8, 2.7), layout="constrained")
        hazards, curves = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
        for name, usual_time, colour in (("a good action", 25, PALETTE[0]), ("a worse one", 55, PALETTE[1])):
            logits = -2 - 0.5 * ((jnp.minimum(edges, usual_time) - usual_time) / 7) ** 2
            survival, q = np.exp(log_survival(logits)), q_value(logits, edges, _DISCOUNT)
            hazards.plot(edges, jax.nn.sigmoid(logits), color=colour)
            curves.plot(edges, survival, color=colour, label=f"{name}: Q = {q:.0f}")
            curves.fill_between(edges, survival * _DISCOUNT**edges, color=colour, alpha=0.2, linewidth=0)
        hazards.set(title="The critic predicts hazards", xlabel="steps t", ylabel="Pr(T = t | T ≥ t)")
        curves.set(title="−Q is the discounted area under S", xlabel="steps t", ylabel="S(t) = Pr(T > t)")
        curves.legend(loc="upper right", handlelength=1, fontsize=8)
        figure.savefig(Path(__file__).parents[1] / "docs" / "method.png", dpi=130)


if __name__ == "__main__":
    main()
