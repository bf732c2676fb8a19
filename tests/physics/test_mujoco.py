"""MuJoCo's C library against MJX, from the same seeded states and actions."""

import functools
import shutil

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from brax.envs import PipelineEnv, State
from brax.io import mjcf
from brax.mjx import pipeline as mjx
from helpers import assert_same_state, rows
from scipy.spatial import KDTree

from jaxgcrl_srl import make_env
from jaxgcrl_srl.envs.agreement import accelerated
from jaxgcrl_srl.envs.fast_physics import describe_physics, with_physics
from jaxgcrl_srl.physics import NativePipeline, native
from jaxgcrl_srl.training.simulator import Simulator

COUNT, CAPSULE, BOX = 24, int(mujoco.mjtGeom.mjGEOM_CAPSULE), int(mujoco.mjtGeom.mjGEOM_BOX)
MODEL = """
<mujoco>
  <option timestep="0.004"/>
  <worldbody>
    <geom type="plane" size="9 9 1"/>
    <body pos="0 0 0.1"><freejoint/><geom size="0.1"/><site pos="0.1 0 0"/></body>
    <body pos="0.16 0 0.12"><joint name="a" type="slide" axis="1 0 0"/><joint name="b" axis="0 1 0" range="-20 20"/>
      <geom type="capsule" size="0.07 0.06"/></body>
    <body pos="0 0.17 0.3"><joint type="ball" pos="0 0 0.1"/><geom type="capsule" size="0.08 0.15"/></body>
  </worldbody>
  <actuator><motor joint="a" gear="20"/><general joint="b" dyntype="filter" dynprm="0.1"/></actuator>
</mujoco>
"""


class Own(PipelineEnv):
    """A user's environment, which changes its system after loading it and pushes on a body."""

    state_dim, goal_indices, goal_reach_thresh = 2, jnp.array([0, 1]), 0.1

    def __init__(self, xml=MODEL):
        system = mjcf.loads(xml).tree_replace({"opt.timestep": 0.003, "opt.gravity": jnp.array([1.0, 0, -5])})
        super().__init__(system.replace(dof_damping=system.dof_damping + 0.3), backend="mjx", n_frames=3)

    def reset(self, rng):
        data, zero = self.pipeline_init(self.sys.init_q, jnp.zeros(self.sys.nv)), jnp.zeros(())
        obs = jnp.concatenate([data.x.pos[0, :2], jax.random.uniform(rng, (2,))])
        return State(data, obs, zero, zero, {"success": zero})

    def step(self, state, action):
        data = state.pipeline_state
        data = self.pipeline_step(data.replace(xfrc_applied=data.xfrc_applied.at[1, 1].set(9 * action[0])), action)
        obs = state.obs.at[:2].set(data.x.pos[0, :2])
        return state.replace(
            pipeline_state=data, obs=obs, metrics={"success": (jnp.hypot(*obs[:2] - obs[2:]) < 0.1) * 1.0}
        )


def played(env, steps, start=None, action=None):
    """States from the episodes of our step, each with the controls that followed: [steps × COUNT, ...]."""
    random, step, seen = np.random.default_rng(0), jax.jit(jax.vmap(env.step)), []
    state = jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.PRNGKey(0), COUNT))
    if start:
        state = state.replace(pipeline_state=start(state.pipeline_state, random))
    for number in range(steps):
        if number % 4 == 0:
            actions = action(random) if action else random.uniform(-1, 1, (COUNT, env.action_size))
        before, state = state.pipeline_state, step(state, actions)
        seen.append(before.replace(ctrl=state.pipeline_state.ctrl))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *seen)


class Pair:
    """One substep of each simulator."""

    def __init__(self, env):
        self.env, self.pipeline = env, NativePipeline(env.sys, 1)
        self.model, self.data = self.pipeline._model, mujoco.MjData(self.pipeline._model)
        shapes = jax.eval_shape(functools.partial(mjx.init, env.sys), env.sys.init_q, jnp.zeros(env.sys.nv))

        def theirs(inputs):
            blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            after = mjx.step(env.sys, blank.replace(**inputs), inputs["ctrl"])
            return native.NativeState(**{name: getattr(after, name) for name in self.fields}), after.contact

        self.fields, self._theirs = list(native.NativeState.__dataclass_fields__), jax.jit(theirs)
        self.ours = jax.jit(lambda state: self.pipeline.step(state, state.ctrl))

    def theirs(self, state):
        return self._theirs({name: np.asarray(getattr(state, name)) for name in native._INPUTS})

    def contacts(self, state):
        """The C library's contacts, and whether its solver converged."""
        for name in ("qpos", "qvel", "act", "ctrl", "qacc_warmstart", "xfrc_applied"):
            getattr(self.data, name)[:] = getattr(state, name)
        mujoco.mj_forward(self.model, self.data)
        return self.data.contact, self.data.solver_niter[0] < self.model.opt.iterations

    def has_boxes_touching(self, state):
        """Whether a box touches a box or a capsule."""
        shapes = np.sort(self.model.geom_type[self.contacts(state)[0].geom], axis=1)
        return bool(np.any((shapes[:, 0] >= CAPSULE) & (shapes[:, 1] == BOX)))

    def substep(self, state):
        """(the largest gap in the state, whether both found the same contacts and the solver converged)."""
        (theirs, their_contacts), (contacts, has_converged) = self.theirs(state), self.contacts(state)
        found = [
            np.c_[c.pos, c.dist, np.reshape(c.frame, (-1, 9))[:, :3]][np.asarray(c.dist < c.includemargin)]
            for c in (contacts, their_contacts)
        ]
        is_alike = len(found[0]) == len(found[1]) and np.allclose(*(np.sort(f, axis=0) for f in found), atol=2e-6)
        ours = self.ours(state)
        # Accelerations and forces are in the thousands, so each array counts relative to its size.
        gaps = jax.tree.map(lambda a, b: np.max(abs(1.0 * a - b), initial=0) / np.max(abs(b), initial=1), ours, theirs)
        gaps = gaps.replace(qacc=0, qacc_warmstart=0, qfrc_constraint=0)
        return max(jax.tree.leaves(gaps)), is_alike and has_converged

    def step_gap(self, state):
        """The largest gap in a link's position after a whole step, in metres."""
        ours = theirs = state
        for _ in range(self.env._n_frames):
            ours, theirs = self.ours(ours), self.theirs(theirs)[0]
        return float(np.abs(ours.x.pos - theirs.x.pos).max())


def each(states):
    return [jax.tree.map(lambda leaf, row=row: leaf[row], states) for row in range(len(states.q))]


def assert_agree(pair, states, least_alike, median, largest):
    """Wherever both find the same contacts they agree to rounding. Elsewhere the gap has bounds."""
    gaps, are_alike = np.array([pair.substep(state) for state in states]).T
    steps = [pair.step_gap(state) for state in states]
    print(
        f"alike {are_alike.mean():.2f}: {gaps[are_alike > 0].max(initial=0):.1e}; steps", np.quantile(steps, [0.5, 1])
    )
    assert are_alike.mean() >= least_alike
    assert gaps[are_alike > 0].max(initial=0) < 5e-3
    assert np.median(steps) < median
    assert max(steps) < largest


@pytest.mark.slow
def test_an_arm_steps_as_under_mjx_in_free_motion_in_contact_and_in_a_grasp():
    env = make_env("arm_push_easy")
    pair, states = Pair(env), each(played(env, 40))
    touching = [pair.has_boxes_touching(state) for state in states]
    assert_agree(
        pair, [state for state, touches in zip(states, touching, strict=True) if not touches][::30], 0.8, 1e-6, 1e-2
    )
    assert sum(touching) > 8
    assert_agree(pair, [state for state, touches in zip(states, touching, strict=True) if touches], 0, 2e-3, 3e-2)

    pair.contacts(states[0])
    pads = np.flatnonzero((pair.model.geom_type == BOX) & (pair.model.geom_bodyid >= 10))
    pose = np.r_[pair.data.geom_xpos[pads].mean(axis=0), pair.data.xquat[10]]

    def in_the_hand(state, random):
        qpos = state.qpos.at[:, :7].set(pose).at[:, -2:].set(0.028)
        return state.replace(qpos=qpos.at[:, :3].add(random.normal(0, 0.002, (COUNT, 3))))

    closing = each(played(env, 2, in_the_hand, lambda random: random.normal([0, 0, 0, 0, 1], 0.02, (COUNT, 5))))
    grasps = [state for state in closing if {*pads} < {*pair.contacts(state)[0].geom.ravel()}]
    assert len(grasps) > 12
    assert_agree(pair, grasps, 0, 5e-3, 3e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "largest"),
    [
        ("test_mujoco:Own", 1e-4),
        *(pytest.param(name, 1e-4, marks=pytest.mark.occasional) for name in ("cheetah", "arm_reach")),
        *(
            pytest.param(name, 3e-2, marks=pytest.mark.occasional)
            for name in ("ant_push", "arm_grasp", "arm_push_hard")
        ),
        *(pytest.param(name, 3e-2, marks=pytest.mark.occasional) for name in ("arm_binpick_easy", "arm_binpick_hard")),
    ],
)
def test_other_models_step_as_under_mjx(name, largest):
    env = make_env(name)
    assert describe_physics(env) == "MuJoCo's C library"
    assert_agree(Pair(env), each(played(env, 40))[::15], 0.5, 1e-5, largest)


class ReadsContacts(Own):
    def step(self, state, action):
        return super().step(state, action).replace(reward=state.pipeline_state.contact.dist.min())


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (
            lambda: Own(
                MODEL.replace('type="capsule"', 'type="ellipsoid"').replace('06"', '06 0.1"').replace('15"', '15 0.1"')
            ),
            "ellipsoid contacts",
        ),
        (lambda: Own(MODEL.replace("<option", '<option cone="elliptic"')), "elliptic friction cones"),
        (ReadsContacts, "no attribute 'contact'"),
    ],
)
def test_what_is_not_shown_to_agree_takes_mjx_and_says_why(build, reason):
    env = accelerated(build())
    assert describe_physics(env).startswith("MJX, not MuJoCo's C library, because")
    assert reason in describe_physics(env)
    assert isinstance(jax.eval_shape(env.reset, jax.random.PRNGKey(0)).pipeline_state, mjx.State)


def test_a_gpu_and_randomised_systems_keep_mjx(monkeypatch):
    simulator = Simulator(with_physics(Own(), True), 5)
    simulator.randomise(lambda system, rng: (system, None), jax.random.PRNGKey(0), 2)
    assert isinstance(simulator.state_shapes.pipeline_state, mjx.State)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert describe_physics(with_physics(Own(), True)) == "Brax's mjx step"


def test_threads_change_no_digit_and_an_unstable_state_becomes_nan(monkeypatch):
    env, results = with_physics(Own(), True), []
    for cores in (1, 3):
        monkeypatch.setattr(native, "_cores", lambda cores=cores: cores)
        results.append(played(env, 6))
    jax.tree.map(np.testing.assert_array_equal, *results)
    states = results[0].replace(qvel=jnp.asarray(results[0].qvel).at[0].set(1e20).at[1].set(np.nan))
    after = jax.vmap(env.pipeline_step)(states, states.ctrl)
    assert np.isfinite(after.q).all(axis=1).tolist() == [False, False] + [True] * (6 * COUNT - 2)


def test_the_arm_can_hold_only_half_of_arm_reachs_goals():
    """As docs/environments.md says. Without gravity or contacts, a joint rests where its actuator's force is zero."""
    env, rng = make_env("arm_reach"), np.random.default_rng(0)
    model, hands = env.sys.mj_model, []
    # Most of the workspace's edge has an action at its limit.
    actions = 2 * rng.beta(0.6, 0.6, (20_000, 4)) - 1
    targets = jax.vmap(env._convert_action_to_actuator_input_joint_angle, (0, None))(actions, jnp.zeros(7))
    data = mujoco.MjData(model)
    for angles in np.asarray(targets) * model.actuator_gainprm[:, 0] / -model.actuator_biasprm[:, 1]:
        data.qpos[-7:] = angles
        mujoco.mj_kinematics(model, data)
        hands.append(data.body("link7").xpos.copy())
    goals = jax.vmap(env._get_initial_goal, (None, 0))(None, jax.random.split(jax.random.PRNGKey(0), 2000))
    assert np.mean(KDTree(hands).query(goals)[0] < env.goal_reach_thresh) == pytest.approx(0.5, abs=0.04)


OWN = "--env test_mujoco:Own --preset smoke --depth 1"


@pytest.mark.slow
def test_resuming_is_exact(jaxgcrl, monkeypatch):
    # Other tests compare this model with MJX, which takes a minute to compile.
    monkeypatch.setattr("jaxgcrl_srl.envs.agreement.compare_steps", lambda _: (True, "the test says so"))
    assert "physics  MuJoCo's C library" in jaxgcrl(f"train {OWN} --run-dir run").out
    for folder in ("run", "unbroken"):
        jaxgcrl(f"train {OWN} --run-dir {folder} --total-env-steps 1280")
    assert_same_state("run", "unbroken")


@pytest.mark.slow
@pytest.mark.occasional
def test_a_run_can_move_to_mjx(jaxgcrl, monkeypatch):
    jaxgcrl(f"train {OWN} --run-dir run")
    shutil.copytree("run", "moved")
    jaxgcrl(f"train {OWN} --run-dir run --total-env-steps 1280")
    # As on a GPU.
    monkeypatch.setattr("jaxgcrl_srl.envs.agreement._misuse_of_our_state", lambda _: "of the test")
    assert "physics  MJX" in jaxgcrl(f"train {OWN} --run-dir moved --total-env-steps 1280").out
    assert rows("moved")[-1]["training/critic_loss"] == pytest.approx(rows("run")[-1]["training/critic_loss"], rel=1e-2)


@pytest.mark.slow
def test_jaxgcrls_crl_trains_on_an_arm(jaxgcrl):
    assert "physics  MuJoCo's C library" in jaxgcrl("crl --env arm_reach --preset smoke --run-dir run").out
    assert np.isfinite(rows("run")[-1]["training/critic_loss"])
