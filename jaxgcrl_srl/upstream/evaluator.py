"""JaxGCRL's evaluators, mended: CRL's demands metrics that many environments lack, and the other predates Brax's."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State, Wrapper
from jaxgcrl.utils.evaluator import ActorEvaluator, Evaluator

_DEMANDED = ("success_easy", "dist", "distance_from_origin")


class _PaddedMetrics(Wrapper):
    """Adds the metrics as zeros, outside the environment's sight."""

    missing: tuple[str, ...] = ()

    def reset(self, rng: jax.Array) -> State:
        state = self.env.reset(rng)
        self.missing = tuple(name for name in _DEMANDED if name not in state.metrics)
        return self._padded(state)

    def step(self, state: State, action: jax.Array) -> State:
        own = {name: value for name, value in state.metrics.items() if name not in (*self.missing, "reward")}
        return self._padded(self.env.step(state.replace(metrics=own), action))

    def _padded(self, state: State) -> State:
        return state.replace(metrics=state.metrics | dict.fromkeys(self.missing, jnp.zeros_like(state.reward)))


class TolerantEvaluator(ActorEvaluator):
    """Reports the metrics that the environment has, and no zeros for those that it lacks."""

    def __init__(self, actor_step: Any, eval_env: Env, *args: Any, **kwargs: Any) -> None:
        self._env = _PaddedMetrics(eval_env)
        super().__init__(actor_step, self._env, *args, **kwargs)

    def run_evaluation(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        metrics = super().run_evaluation(*args, **kwargs)
        padding = [f"eval/episode_{name}" for name in self._env.missing]
        return {name: value for name, value in metrics.items() if name not in padding}


class CurrentBraxEvaluator(Evaluator):
    """Current Brax's unroll takes a first argument, a state whose memory it may reuse. JaxGCRL gives none."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if hasattr(self, "_eval_state_to_donate"):
            self._generate_eval_unroll: Any = functools.partial(self._generate_eval_unroll, None)
