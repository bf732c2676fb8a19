"""JaxGCRL's energies and contrastive losses, with the two that are wrong corrected."""

import jax
import jax.numpy as jnp
import optax
from jaxgcrl.agents.crl import losses

FAULTS = {
    "cosine": "JaxGCRL's cosine energy divides by the norm of the whole batch, and not by each embedding's",
    "binary_nce": "JaxGCRL's binary_nce raises the energy of every pair, so it contrasts nothing",
}


def energy(name: str, x: jax.Array, y: jax.Array) -> jax.Array:
    if name != "cosine":
        return losses.energy_fn(name, x, y)
    return losses.energy_fn("dot", x, y) / (jnp.linalg.norm(x, axis=-1) * jnp.linalg.norm(y, axis=-1) + 1e-6)


def contrastive_loss(name: str, logits: jax.Array) -> jax.Array:
    """The positive pairs are on the diagonal."""
    if name != "binary_nce":
        return losses.contrastive_loss_fn(name, logits)
    return jnp.mean(optax.sigmoid_binary_cross_entropy(logits, jnp.eye(len(logits))))
