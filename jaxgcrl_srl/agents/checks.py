"""Refuses settings of an actor-critic that cannot work, alone or on a task."""

import dataclasses
from typing import Any

from ..data.relabeler import GoalSources
from ..envs.task import Facts
from ..errors import UserError, require_order, require_range

WIDEST = 16_384


def check_settings(agent: Any) -> None:
    require_range(agent, "unroll_length max_replay_size", 1)
    require_range(agent, "depth chunk", 1, 2048)
    require_range(agent, "h_dim", 1, WIDEST)
    require_range(agent, "batch_size", 1, 2**20)
    require_range(agent, "policy_lr critic_lr", 0, strict=True)
    require_range(agent, "steps_per_update", 1e-3)
    require_range(agent, "actor_batch_fraction", 1e-3, 1)
    require_range(agent, "alpha_lr min_replay_size sample_window practice_steps anneal_steps", 0)
    require_range(agent, "termination_critic impulse_cost smoothness_cost", 0)
    require_range(agent, "discounting future_discounting", 0, 1, strict=True)
    shares = [field.name for field in dataclasses.fields(agent) if field.name in vars(GoalSources)]
    require_range(agent, " ".join([*shares, "explore_goals", "relative_actions", "start_in_hand"]), 0, 1)
    # No distribution on (−1, 1) has more entropy than log 2.
    require_range(agent, "target_entropy", -10, 0.69)
    for name in ("min_replay_size", "unroll_length", "chunk"):
        require_order(agent, name, "max_replay_size")
    if agent.sample_window:
        require_order(agent, "chunk", "sample_window")
    if (total := sum(getattr(agent, name) for name in shares)) > 1 + 1e-9:
        raise UserError(f"the --…-share flags add up to {total:.3g}; at most 1 is possible.")
    if agent.route_network and not agent.relative_goals:
        raise UserError("--route-network needs --relative-goals. Add that, or --no-route-network.")
    if agent.smoothness_cost and agent.chunk == 1:
        raise UserError("--smoothness-cost compares the actions of a chunk, so it needs a --chunk of 2 or more.")


def check_suits(agent: Any, facts: Facts) -> None:
    if agent.route_network and (facts.hand or not facts.body):
        raise UserError("--route-network needs a robot with a free torso, whose position is the goal.")
    if agent.relative_actions and not facts.servos:
        raise UserError("--relative-actions needs an arm whose actions are the targets of joints that it observes.")
    if agent.practice_steps and not facts.walls:
        raise UserError("--practice-steps takes away the walls round a robot, and this environment has none.")
    if agent.start_in_hand and not facts.gripper:
        raise UserError("--start-in-hand needs two sliding fingers, and a free object whose position is the goal.")
