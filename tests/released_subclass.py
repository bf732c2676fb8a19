"""The subclass of SRL that a stored run of release bdcc6a9 was trained with."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxgcrl_srl import SRL


@dataclass(frozen=True, kw_only=True)
class Hooked(SRL):
    """Every documented hook changes something."""

    backup: int = 3

    def init(self, task, key):
        learner = super().init(task, key)
        return learner.replace(params=learner.params | {"seen": jnp.zeros(())})

    def sample(self, task, replay, key, size, updates=0):
        batch = super().sample(task, replay, key, size, updates)
        return batch._replace(action=0.9 * batch.action)

    def label(self, task, replay, steps, goals):
        time, *rest = super().label(task, replay, steps, goals)
        return time + self.backup, *rest

    def losses(self, task, prediction, batch):
        return super().losses(task, prediction, batch) | {"size_loss": jnp.mean(prediction.logits**2)}

    def value_of(self, logits):
        return 2 * super().value_of(logits)

    def objective(self, task, critic, batch, action):
        return 0.5 * super().objective(task, critic, batch, action)

    def update(self, task, learner, batch, key):
        learner, metrics = super().update(task, learner, batch, key)
        seen = learner.params["seen"] + jnp.abs(batch.state).mean()
        return learner.replace(params=learner.params | {"seen": seen}), metrics | {"seen": seen}
