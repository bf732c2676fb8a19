"""Our spring step against unmodified Brax's, from the same seeded states and actions."""

import copy
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax import contact
from brax.envs import PipelineEnv, State
from brax.io import mjcf
from jaxgcrl.envs.ant_ball_maze import AntBallMaze
from jaxgcrl.envs.ant_maze import AntMaze
from jaxgcrl.envs.humanoid_maze import HumanoidMaze
from jaxgcrl.envs.simple_maze import SimpleMaze

from jaxgcrl_srl import make_env
from jaxgcrl_srl.envs.agreement import accelerated
from jaxgcrl_srl.envs.fast_physics import describe_physics, with_physics
from jaxgcrl_srl.physics.shapes import _Grid
from jaxgcrl_srl.physics.vectors import arctan2
from jaxgcrl_srl.training.simulator import Simulator

COUNT = 128
# Every kind of joint, on the world and on a link, with real inertias, bounce, a tilted floor and limbs that meet.
ROBOT = """
<mujoco>
  <option timestep="0.002"/>
  <custom><numeric name="elasticity" data="0.3"/><numeric name="vel_damping" data="-0.2"/></custom>
  <default><geom size="0.12" density="2000"/><joint range="-25 25" limited="true"/></default>
  <worldbody>
    <geom type="plane" size="9 9 1" euler="5 0 0" friction="0.6"/>
    <body pos="0 0 0.2"><freejoint/><geom type="capsule" fromto="0 0 0 0.4 0 0.1"/>
      <body pos="0.4 0 0.1" euler="0 20 30"><joint name="a" axis="0 1 1" pos="0.05 0 0"/><geom pos="0.2 0 0"/>
        <body pos="0.3 0 0"><joint name="b" type="slide" axis="1 0 0" range="-0.05 0.05"/><geom/></body>
      </body>
      <body pos="-0.2 0 0"><joint axis="1 0 0"/><joint axis="0 0 1"/><joint axis="0 1 0"/><geom/></body>
    </body>
    <body pos="0.2 0.2 0.3"><joint name="c" axis="0 0 1"/><joint axis="1 0 0"/>
      <geom type="capsule" fromto="0 -0.3 0 0 0.3 0" friction="0.2"/>
    </body>
    <body pos="0.6 0.2 0.2"><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>
      <joint type="slide" axis="0 0 1"/><geom/>
    </body>
  </worldbody>
  <actuator><motor joint="a" gear="30" ctrlrange="-0.5 0.5"/><motor joint="b" gear="20"/><motor joint="c"/></actuator>
</mujoco>
"""


class Robot(PipelineEnv):
    reset = step = None

    def __init__(self, xml=ROBOT):
        super().__init__(mjcf.loads(xml), backend="spring", n_frames=3)


def scattered(env, random):
    """q and qd: at rest, in flight, fallen over, and at or past the joints' limits."""
    system, kinds = env.sys, np.arange(COUNT)[:, None] % 4
    q = system.init_q + random.normal(size=(COUNT, system.q_size())) * np.choose(kinds, [0, 0.1, 0.1, 0.35])
    # A contact acts only while it closes, so at a velocity of exactly 0 it is the rounding that decides.
    q, qd = np.array(q), random.normal(size=(COUNT, system.qd_size())) * np.where(kinds, 1, 0.1)
    if system.link_types[0] == "f":
        q[:, 2] = (q[:, 2:3] * np.choose(kinds, [1, 2, 0.4, 1]))[:, 0]
        q[:, 3:7] += random.normal(size=(COUNT, 4)) * (kinds == 2)
        q[:, 3:7] /= np.linalg.norm(q[:, 3:7], axis=1, keepdims=True)
    return q, qd


def against_walls(maze, reach, random):
    """Places near the faces, and the inner and outer corners, of free cells."""
    free = np.array([cell for symbol in ".RGB" for cell in maze.layout.find(symbol)])
    inward = maze.scale / 2 - random.uniform(0, reach, (COUNT, 2))
    return free[random.integers(len(free), size=COUNT)] * maze.scale + random.choice([-1, 1], (COUNT, 2)) * inward


def errors(ours, theirs):
    """The largest difference in each environment."""
    gaps = jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(a - b).reshape(COUNT, -1).max(axis=1), ours, theirs))
    return np.max(gaps, axis=0)


def assert_same_step(ours, theirs, q, qd, random, tolerance):
    assert describe_physics(ours) == "the fast spring step"
    start = jax.jit(jax.vmap(theirs.pipeline_init))(q, qd)
    assert errors(jax.jit(jax.vmap(ours.pipeline_init))(q, qd), start).max() < tolerance
    actions = random.uniform(-1, 1, (COUNT, ours.action_size))
    fast, slow = (jax.jit(jax.vmap(env.pipeline_step))(start, actions) for env in (ours, theirs))
    # Brax's stored inertia is one substep old, and its next step replaces it unread.
    found = errors(fast.replace(i_inv=slow.i_inv), slow)
    print(f"median {np.median(found):.1e}, 95% {np.quantile(found, 0.95):.1e}, largest {found.max():.1e}")
    # A contact acts or not by the sign of a number, which in a rare state the rounding decides.
    assert np.median(found) < tolerance
    assert np.mean(found < 5 * tolerance) >= 0.97
    return start


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "robot", "scale", "reach", "tolerance"),
    [
        ("ant_u_maze", AntMaze, 4.0, 0.9, 2e-4),
        # Here float32 itself resolves no more: 4e-6 in a position, times a joint's stiffness.
        ("ant_ball_u_maze", AntBallMaze, 16.0, 0.9, 6e-4),
        pytest.param("humanoid_u_maze", HumanoidMaze, 2.0, 0.4, 3e-4, marks=pytest.mark.occasional),
        ("simple_big_maze", SimpleMaze, 1.6, 0.35, 1e-4),
    ],
)
def test_one_step_in_a_maze_equals_unmodified_jaxgcrls(name, robot, scale, reach, tolerance):
    ours, random = make_env(name, maze_size_scaling=scale), np.random.default_rng(0)
    theirs = robot(backend="spring", maze_layout_name="_".join(name.split("_")[-2:]), maze_size_scaling=scale)
    q, qd = scattered(ours, random)
    q[:, :2] = against_walls(ours.maze, reach, random)
    if robot is AntBallMaze:
        q[:, -4:-2] = np.where(np.arange(COUNT)[:, None] % 2, q[:, :2] + 0.4, against_walls(ours.maze, 0.7, random))
    assert_same_step(ours, theirs, q, qd, random, tolerance)
    cells = np.round((q[:, None, :2] + reach / 2 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])) / scale).astype(int)
    walls = np.array([list(row) for row in ours.maze.layout.rows])[cells[..., 0], cells[..., 1]] == "#"
    assert set(walls.sum(axis=1)) >= {1, 2, 3}, "outer corners, faces and inner corners"


@pytest.mark.slow
def test_one_step_of_a_users_robot_equals_braxs():
    theirs, random = Robot(), np.random.default_rng(1)
    start = assert_same_step(with_physics(theirs, True), theirs, *scattered(theirs, random), random, 2e-4)
    found = jax.jit(jax.vmap(lambda x: contact.get(theirs.sys, x)))(start.x)
    assert np.sum((found.dist < 0) & (found.link_idx[0] >= 0)) > 50, "limbs that touch each other"


def moved(env, action):
    return env.pipeline_step(env.pipeline_init(jnp.array([4.0, 4, 8, 4]), jnp.zeros(4)), action).q[:2] - 4


def test_it_works_without_vmap_and_follows_a_changed_system():
    env, action = make_env("simple_u_maze"), jnp.array([0.5, -0.3])
    twin, before = copy.copy(env), moved(env, action)
    twin.sys = env.sys.tree_replace({"actuator.gear": 2 * env.sys.actuator.gear})
    np.testing.assert_allclose(moved(twin, action), 2 * before, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.occasional
def test_it_can_be_differentiated():
    puck = """<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size="0.1"/></body></worldbody>
        <actuator><motor joint="x" gear="100"/></actuator></mujoco>"""
    env = with_physics(Robot(puck), True)
    start = env.pipeline_init(jnp.zeros(1), jnp.zeros(1))
    # The puck's position is linear in the action.
    position, slope = jax.jit(jax.value_and_grad(lambda action: env.pipeline_step(start, action).q[0]))(
        jnp.array([0.5])
    )
    assert position > 0
    assert float(slope[0]) == pytest.approx(float(position) / 0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('<geom pos="0.2 0 0"/>', '<geom type="box" size="0.1 0.1 0.1"/>', "box"),
        ('<motor joint="c"/>', '<position joint="c"/>', "position or velocity actuators"),
        ('timestep="0.002"', 'timestep="0.002" viscosity="0.1"', "fluid"),
        ('<joint type="slide" axis="0 0 1"/>', '<joint axis="0 0 1"/>', "both slides and turns"),
        ('<joint axis="1 0 0"/>\n      <geom', '<joint axis="1 0 1"/><geom', "not at right angles"),
    ],
)
def test_anything_else_takes_braxs_step_and_says_why(old, new, reason):
    assert reason in describe_physics(with_physics(Robot(ROBOT.replace(old, new)), True))


def test_mazes_take_braxs_step_where_ours_would_not_be_exact_or_is_not_wanted():
    assert "smaller than a limb" in describe_physics(make_env("ant_u_maze", maze_size_scaling=0.8))
    assert describe_physics(make_env("simple_u_maze", "positional")) == "Brax's positional step"
    assert describe_physics(make_env("simple_u_maze", fast_physics=False)) == "Brax's spring step"


@pytest.mark.parametrize("fast", [True, False])
def test_no_product_in_the_physics_is_left_at_a_gpus_default_precision(fast):
    simulator = Simulator(make_env("simple_u_maze", fast_physics=fast), 10)
    step = jax.jit(lambda keys: simulator.step(simulator.reset(keys), jnp.zeros((2, 2)), jnp.zeros(2, int))[0])
    program = step.lower(jnp.zeros((2, 2), jnp.uint32)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert bool(products) != fast


def test_our_arctan2_is_numpys():
    y, x = np.random.default_rng(0).normal(size=(2, 1000))
    np.testing.assert_allclose(arctan2(y, x), np.arctan2(y, x), atol=5e-7)


SLED = """<mujoco><option timestep="0.01"/><worldbody>
  <geom name="wall" type="plane" pos="0.3 0 0" zaxis="-1 0 0" size="1 1 1"/>
  <body><joint name="x" type="slide" axis="1 0 0"/><geom name="sled" size="0.1" mass="1"/></body>
</worldbody><actuator><motor joint="x" gear="5"/></actuator></mujoco>"""


class Sled(PipelineEnv):
    state_dim, goal_indices, goal_reach_thresh = 1, (0,), 0.1

    def __init__(self, xml=SLED, edit=lambda state: state, **changes):
        super().__init__(mjcf.loads(xml).replace(**changes), backend="spring", n_frames=5)
        self.edit = edit

    def reset(self, rng):
        zero = jnp.zeros(())
        return State(self.pipeline_init(jnp.zeros(1), jnp.zeros(1)), jnp.zeros(2), zero, zero, {"success": zero})

    def step(self, state, action):
        after = self.pipeline_step(self.edit(state.pipeline_state), action)
        return state.replace(pipeline_state=after, obs=state.obs.at[0].set(after.q[0]))


def heavier(state):
    return state.replace(mass=3 * state.mass)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "physics", "end"),
    [
        ({}, "the fast spring step", 0.2),
        # Half of 5 N / 1 kg over a second, squared.
        ({"xml": SLED.replace('0.01"/>', '0.01"><flag contact="disable"/></option>')}, "the fast spring step", 2.5),
        ({"geom_contype": np.array([0, 1]), "geom_conaffinity": np.array([0, 1])}, "the fast spring step", 2.5),
        ({"edit": heavier}, "edits the pipeline state's mass", None),
        ({"edit": lambda state: state.replace(x=state.x.replace(pos=state.x.pos + 1))}, "pipeline state's x", None),
        # Here only playing it shows the edit.
        ({"edit": lambda state: jax.tree.map(lambda leaf: leaf + 0, heavier(state))}, "its steps differ", None),
    ],
)
def test_a_users_environment_gets_braxs_result_and_the_banner_says_how(options, physics, end, monkeypatch):
    env = accelerated(Sled(**options))
    assert physics in describe_physics(env)
    if end:
        last = jax.lax.fori_loop(0, 20, lambda _, state: env.step(state, jnp.ones(1)), env.reset(None))
        assert last.obs[0] == pytest.approx(end, abs=0.05)
    monkeypatch.setattr("jaxgcrl_srl.envs.agreement.compare_steps", None)
    assert describe_physics(accelerated(Sled(**options))) == describe_physics(env), "from the cache"


def test_walls_that_differ_in_friction_take_braxs_step_and_a_large_maze_keeps_ours_at_any_scale():
    walls = "".join(f'<geom name="w{i}" type="box" size="1 1 1" pos="2 {2 * i} 0"/>' for i in range(2))
    pairs = "".join(f'<pair geom1="sled" geom2="w{i}" friction="{i + 1} {i + 1}"/>' for i in range(2))
    xml = SLED.replace("</worldbody>", f"{walls}</worldbody><contact>{pairs}</contact>")
    assert "differ in friction" in describe_physics(with_physics(Sled(xml), True))
    places = np.float32(np.c_[np.arange(900), np.zeros((900, 2))] * 4 / 3)
    system = SimpleNamespace(geom_pos=places, geom_size=np.full((900, 3), 2 / 3, "f"), geom_quat=np.eye(4)[[0] * 900])
    system.geom_friction = system.elasticity = np.ones(900)
    assert len(_Grid.of(system, np.arange(900)).corners) > 900


@pytest.mark.slow
def test_the_code_that_only_a_gpu_takes_equals_braxs(monkeypatch):
    """It has no branches, no blocks of environments and no stored intermediates."""
    ours, random = make_env("ant_u_maze"), np.random.default_rng(0)
    theirs = AntMaze(backend="spring", maze_layout_name="u_maze", maze_size_scaling=4.0)
    q, qd = scattered(ours, random)
    q[:, :2] = against_walls(ours.maze, 0.9, random)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    start = assert_same_step(ours, theirs, q, qd, random, 2e-4)
    program = str(jax.make_jaxpr(jax.vmap(ours.pipeline_step))(start, np.zeros((COUNT, ours.action_size))))
    assert " cond[" not in program


def test_a_body_in_a_fluid_is_slowed_on_either_stack():
    ball = '<mujoco><option density="1000" gravity="0 0 0"/><worldbody><body><freejoint/><geom size="0.1"/></body>'
    env = with_physics(Robot(f"{ball}</worldbody></mujoco>"), True)
    start = jax.jit(env.pipeline_init)(env.sys.init_q, jnp.array([1.0, 0, 0, 0, 0, 0]))
    assert 0.5 < jax.jit(env.pipeline_step)(start, jnp.zeros(0)).qd[0] < 0.995
