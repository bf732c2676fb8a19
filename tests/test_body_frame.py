"""In its own frame, a robot is the same whichever way it faces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax import kinematics
from brax.base import Motion, State, Transform
from helpers import TOY, configured
from scipy.spatial.transform import Rotation

from jaxgcrl_srl import SRL, UserError, make_env
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.networks.features import in_body_frame

ANT = Task(state_dim=29, action_size=8, goal_indices=(0, 1), radius=0.5)


def turned(observations, yaws):
    """Each robot and its goal, turned about the origin."""
    turn, result = Rotation.from_euler("z", yaws[:, None]), observations.copy()
    result[:, 3:7] = np.roll((turn * Rotation.from_quat(np.roll(result[:, 3:7], -1, axis=1))).as_quat(), 1, axis=1)
    for x in (0, 15, 29):
        result[:, x : x + 2] = turn.apply(np.pad(result[:, x : x + 2], ((0, 0), (0, 1))))[:, :2]
    return result


@pytest.mark.parametrize("body_frame", [(3, 15), None])
def test_actions_and_values_do_not_depend_on_the_heading(body_frame):
    random = np.random.default_rng(0)
    observations = random.normal(size=(32, 31)).astype(np.float32)
    observations[:, 3:7] /= np.linalg.norm(observations[:, 3:7], axis=1, keepdims=True)
    parts = {"relative_goals": True, "hide_position": True, "standard_states": True, "body_frame": body_frame}
    agent = SRL(depth=1, h_dim=16, horizon=8, num_bins=8, **parts)
    params = jax.jit(lambda key: agent.init(ANT, key))(jax.random.PRNGKey(0)).params
    params["moments"] |= {"mean": random.normal(size=29), "variance": random.uniform(0.5, 2, 29)}

    @jax.jit
    def answers(observations):
        (state, goal), action = ANT.split(observations), agent.act(ANT, params, observations)
        value = agent.value(ANT, params["critic"], agent.shown(ANT, params, state), action, goal)
        return jnp.column_stack([action, value])

    difference = answers(observations) - answers(turned(observations, random.uniform(-6, 6, 32)))
    assert (np.abs(difference).max() < 1e-3) == bool(body_frame)


def test_the_quaternion_gives_way_to_the_heading_and_the_tilt():
    rotation = Rotation.from_euler("ZYX", [2.0, 0.3, -0.2])
    state = jnp.array([*np.roll(rotation.as_quat(), 1), np.cos(2.0), np.sin(2.0), 7.0])
    expected = [np.cos(2.0), np.sin(2.0), *rotation.inv().apply([0, 0, 1])[:2], 1.0, 0.0, 7.0]
    np.testing.assert_allclose(in_body_frame(state, 0, 4), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ant", "ant_u_maze"])
def test_the_presets_places_are_those_of_the_torso_and_nothing_else_turns_with_it(name):
    env, rotation_and_velocity = make_env(name), configured(["--env", name, "--preset", "cpu"]).agent.body_frame

    @jax.jit
    def state_seen(yaw):
        q = env.sys.init_q.at[3:7].set(jnp.array([0.9, 0.3, -0.3, 0.1]))
        x, xd = kinematics.forward(env.sys, q, jnp.linspace(-1, 1, env.sys.qd_size()))
        turn = Transform.create(rot=jnp.array([jnp.cos(yaw / 2), 0, 0, jnp.sin(yaw / 2)]))
        x = jax.vmap(turn.do)(x)
        xd = Motion(*(jax.vmap(lambda v: turn.do(Transform.create(pos=v)).pos)(part) for part in (xd.ang, xd.vel)))
        q, qd = kinematics.inverse(env.sys, *kinematics.world_to_joint(env.sys, x, xd)[:2])
        state = env._get_obs(State(q, qd, x, xd, None))[: env.state_dim]
        return in_body_frame(state, *rotation_and_velocity)

    change = np.abs(state_seen(0.0) - state_seen(2.0))
    assert set(np.flatnonzero(change > 1e-3)) - {0, 1} == {3, 4}


def test_places_that_do_not_fit_are_refused(jaxgcrl):
    assert "does not fit a state of 2" in jaxgcrl(f"train {TOY} --body-frame 3 15", status=2).err
    with pytest.raises(UserError, match="two places"):
        SRL(body_frame=(3,))


@pytest.mark.parametrize("written", ["[3, 15]", "3 15", "['3', 15.0]"])
def test_a_config_file_may_give_the_places(written, tmp_path):
    (tmp_path / "run.yaml").write_text(f"env: ant\nbody_frame: {written}\n")
    assert configured(["--config", "run.yaml"]).agent.body_frame == (3, 15)
