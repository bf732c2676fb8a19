"""`--env robot.xml`."""

import json
import shutil
from pathlib import Path

import jax
import mujoco
import numpy as np
import pytest
from helpers import HEXAPOD, assert_same_state, rows
from mujoco import mjx

from jaxgcrl_srl import UserError, make_env
from jaxgcrl_srl.envs.robot_file import RobotFile
from jaxgcrl_srl.trained.viewer import EpisodeViewer

BODY = """
<body name="torso" pos="0 0 2" {turn}><freejoint/><geom type="box" size=".2 .1 .05"/><site name="top"/>
  <body><joint name="hip" axis="0 1 0" range="10 40"/><geom size=".05" pos="0 0 -.25"/></body>
</body>"""
SERVO = '<actuator><position name="servo" joint="hip" kp="5" ctrlrange="0.2 0.6"/></actuator>'
FLOOR = '<geom type="plane" size="0 0 1" pos="0 0 -1"/>'
BALL = '<body name="ball" pos="2 0 .1"><freejoint/><geom size=".1"/></body>'
ROTOR = '<actuator><motor site="top" gear="0 0 1 0 0 0" ctrlrange="0 1000"/></actuator>'
TETRAHEDRON = "v 0 0 0\nv .1 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
TINY = "--preset smoke --depth 1"


def written(world=BODY, rest=SERVO, name="robot.xml", turn=""):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"<mujoco><worldbody>{world.format(turn=turn)}</worldbody>{rest}</mujoco>")
    return name


@pytest.fixture
def scene():
    """As in the Menagerie, with what MJX lacks: a cylinder beside a box, and a body with no joint."""
    Path("model/assets").mkdir(parents=True)
    Path("model/assets/toe.obj").write_text(TETRAHEDRON)
    Path("model/robot.xml").write_text(
        """<mujoco><!-- a robot -- with a mesh --><compiler meshdir="assets"/><option cone="elliptic"/>
        <asset><mesh file="toe.obj"/></asset><default><default class="leg"><joint range="-30 30"/></default></default>
        <worldbody><body name="torso" pos="0 0 1"><freejoint/><geom type="box" size=".2 .1 .05"/>
        <body childclass="leg"><joint name="hip" axis="0 1 0" limited="false"/>
        <geom type="ellipsoid" size=".02 .02 .03"/>
        <body pos="0 0 -.2"><geom type="mesh" mesh="toe"/></body>
        <body pos="0 0 -.1"><joint name="knee"/><geom type="cylinder" size=".02 .02"/></body></body></body></worldbody>
        <actuator><motor joint="hip" ctrlrange="-2 2"/></actuator>
        <keyframe><key name="fallen"/><key name="home" qpos="1 2 .25 1 0 0 0 .1 0"/></keyframe></mujoco>"""
    )
    floor = '<worldbody><geom type="plane" size="0 0 1"/></worldbody>'
    Path("model/scene.xml").write_text(f'<mujoco><include file="robot.xml"/>{floor}</mujoco>')
    return Path("model/scene.xml")


def start_of(env):
    return env.reset(jax.random.PRNGKey(0))


@pytest.mark.parametrize(("action", "control"), [(-1, -2.0), (0.5, 1.0), (7, 2.0)])
def test_a_scene_steps_as_mujoco_steps_the_users_own_file(scene, action, control):
    env, model = make_env(scene), mujoco.MjModel.from_xml_path(str(scene))
    data, state = mujoco.MjData(model), start_of(env)
    mujoco.mj_resetDataKeyframe(model, data, 1)
    np.testing.assert_allclose(state.obs[:9], data.qpos, atol=1e-6)
    data.ctrl[:] = control
    mujoco.mj_step(model, data, 20)
    np.testing.assert_allclose(env.step(state, np.array([action])).obs[:-2], [*data.qpos, *data.qvel], 1e-3, 1e-4)


@pytest.mark.parametrize(("floor", "level"), [("", 0), (FLOOR, -1), ('<geom type="box" size="9 9 .1"/>', 0.1)])
def test_a_robot_with_no_keyframe_rests_on_the_floor_within_its_joints_limits(floor, level):
    env = make_env(written(floor + BODY))
    observation, leg = start_of(env).obs, 0.25 * np.cos(np.radians(10)) + 0.05
    assert observation[2] == pytest.approx(level + leg, abs=1e-5)
    assert observation[7] == pytest.approx(np.radians(10))
    assert env.model.ngeom == 3
    assert ("floor that was added" in env.choices[0]) == (not floor)
    assert (env.goal_reach_thresh, env.goal_distance, env.dt) == (0.2, 3.2, 0.04)


@pytest.mark.parametrize(("drop", "tilt", "falls"), [(0, 0, False), (0.1, 55, False), (0.2, 0, True), (0, 65, True)])
def test_a_fall_is_measured_from_the_robots_own_stance(drop, tilt, falls):
    env = make_env(written(turn='euler="0 0 90"'))
    state, half = start_of(env), np.radians(tilt) / 2
    np.testing.assert_allclose(state.obs[3:7], [1, 0, 0, 0], atol=1e-6)
    q = np.array(state.pipeline_state.qpos, float)
    mujoco.mju_mulQuat(q[3:7], np.array([np.cos(half), np.sin(half), 0, 0]), q[3:7].copy())
    q[2] -= drop
    judged = env._state(state.pipeline_state.replace(qpos=q), q[:2])
    assert (bool(judged.done), bool(judged.metrics["success"])) == (falls, not falls)


def quadruped(actuator='<position kp="40" inheritrange="1" joint="{}"/>', world="", height=0.265, rest=""):
    """Its stance is far from the middle of its joints' ranges."""
    places = {f"{x}{y}": f"{0.16 * x} {0.1 * y} 0" for x in (1, -1) for y in (1, -1)}
    legs = "".join(
        f"""<body pos="{place}"><joint name="hip{leg}" range="-.7 4"/><geom fromto="0 0 0 0 0 -.16"/>
        <body pos="0 0 -.16"><joint name="knee{leg}" range="-2.6 -.2"/><geom fromto="0 0 0 0 0 -.16"/></body></body>"""
        for leg, place in places.items()
    )
    actuators = "".join(actuator.format(joint + leg) for leg in places for joint in ("hip", "knee"))
    pose = f"0 0 {height} 1 0 0 0" + " .7 -1.4" * 4 + " 2 0 .1 1 0 0 0" * ("ball" in world)
    Path("quadruped.xml").write_text(
        f"""<mujoco><compiler angle="radian"/><default><joint axis="0 1 0" damping="1" armature=".01"/>
        <geom type="capsule" size=".015 .015" mass=".1" conaffinity="0"/></default>
        <worldbody><body name="trunk"><freejoint/><geom type="box" size=".2 .08 .03" mass="3"/>{legs}</body>{world}
        </worldbody><actuator>{actuators}</actuator><keyframe><key qpos="{pose}" {rest}/></keyframe></mujoco>"""
    )
    return "quadruped.xml"


def after_zero_actions(env, steps=50):
    state, step = start_of(env), jax.jit(env.step)
    for _ in range(steps):
        state = step(state, np.zeros(env.action_size))
        assert not state.done
    return state.obs


GEARED_SERVO = '<general gainprm="20" biastype="affine" biasprm="0 -10" gear="2" ctrlrange="-9 9" joint="{}"/>'
PLATFORM = '<body mocap="true" pos="30 0 0"><geom type="box" size="9 9 .1" pos="0 0 .9" conaffinity="1"/></body>'


@pytest.mark.parametrize(
    ("parts", "floor"),
    [
        ({}, 0),
        ({"actuator": '<position kp="40" joint="{}"/>'}, 0),
        (
            {"actuator": GEARED_SERVO},
            0,
        ),
        ({"actuator": '<motor ctrlrange="-1 1" gear="20" joint="{}"/>', "rest": f'ctrl="{".7 " * 8}"'}, 0),
        ({"world": BALL}, 0),
        ({"world": PLATFORM, "height": 1.265, "rest": 'mpos="0 0 0"'}, 1),
    ],
)
def test_a_zero_action_holds_the_stance(parts, floor):
    observation = after_zero_actions(make_env(quadruped(**parts)))
    assert observation[2] == pytest.approx(floor + 0.255, abs=0.015)
    np.testing.assert_allclose(observation[7:15], [0.7, -1.4] * 4, atol=0.06)


def test_a_servo_moves_by_the_action_scale_within_its_limits():
    controls = make_env(quadruped(), env_args={"action_scale": 1.3}).controls
    reached = [controls.of(np.full(8, action))[:2] for action in (-1, 0, 0.5, 1)]
    np.testing.assert_allclose(reached, [[-0.6, -2.6], [0.7, -1.4], [1.35, -0.8], [2, -0.2]], atol=1e-6)


@pytest.mark.parametrize(("force", "scale", "reach"), [(10, None, 10 / 40), (30, None, 0.5), (10, 0.5, 0.5)])
def test_by_default_a_servo_moves_no_farther_than_its_whole_force_asks(force, scale, reach):
    robot = quadruped(f'<position kp="40" forcerange="-{force} {force}" joint="{{}}"/>')
    controls = make_env(robot, env_args={"action_scale": scale}).controls
    np.testing.assert_allclose(controls.of(np.ones(8)) - controls.of(np.zeros(8)), reach, atol=1e-6)


def test_a_pd_controller_keeps_its_motors_limit_and_a_robot_that_stands_gets_none():
    model = make_env(quadruped('<motor ctrlrange="-1 1" gear="20" joint="{}"/>')).model
    data = mujoco.MjData(model)
    data.qpos[2], data.ctrl[:] = 1, 1000
    mujoco.mj_forward(model, data)
    np.testing.assert_allclose(data.qfrc_actuator[6:], 20)
    np.testing.assert_allclose(make_env(HEXAPOD).controls.of(np.ones(12)), 2.5)


WHEELS = "".join(
    f'<body pos="{x} {y} .1"><joint name="{x}{y}" axis="0 1 0"/><geom size=".1"/></body>'
    for x in (0.2, -0.2)
    for y in (0.2, -0.2)
)


@pytest.mark.parametrize(
    "rest",
    [
        "",
        '<keyframe><key qpos="0 0 .3 .9659 .2588 0 0 0 0 0 0"/></keyframe>',
        '<default><geom euler="0 90 0" condim="1"/></default>',
        '<size nkey="3"/>',
    ],
)
def test_a_wheeled_base_whose_origin_is_on_the_floor_stands(rest):
    base = f'<body pos="0 0 9"><freejoint/><geom size=".05" pos="0 0 .1"/>{WHEELS}</body>'
    env = make_env(written(base, '<actuator><motor joint="0.20.2" ctrlrange="-1 1"/></actuator>' + rest))
    np.testing.assert_allclose(after_zero_actions(env)[2:7], [0, 1, 0, 0, 0], atol=0.03)
    assert env.model.geom_condim[0] == 3


def test_what_follows_the_model_in_its_file_is_ignored():
    Path("stray.xml").write_text(HEXAPOD.read_text() + "</mujoco>")
    assert RobotFile.read(Path("stray.xml")).checksum == RobotFile.read(HEXAPOD).checksum


def test_a_non_finite_state_leaves_no_log_in_the_users_folder():
    env = make_env(HEXAPOD)
    state = start_of(env)
    wild = state.replace(pipeline_state=state.pipeline_state.replace(qvel=state.pipeline_state.qvel + 1e20))
    assert np.isnan(env.step(wild, np.zeros(12)).obs).any() and not list(Path().iterdir())


def test_a_bare_model_with_force_limits_steps_as_mujoco_steps_it():
    name = quadruped('<position kp="40" kv="5" forcerange="-2 2" inheritrange="1" joint="{}"/>')
    Path(name).write_text(Path(name).read_text().replace("<default>", '<option integrator="implicitfast"/><default>'))
    env = make_env(name)
    data, state = mujoco.MjData(env.model), start_of(env)
    data.qpos[:], data.ctrl[:] = state.pipeline_state.qpos, env.controls.high
    mujoco.mj_step(env.model, data, 20)
    np.testing.assert_allclose(env.step(state, np.ones(8)).obs[:15], data.qpos, atol=1e-4)


@pytest.mark.slow
def test_mjx_is_refused_where_it_steps_otherwise(monkeypatch):
    name, put_model = written(BODY.replace('type="box" size=".2 .1 .05"', 'size=".1"')), mjx.put_model
    monkeypatch.setattr(mjx, "put_model", lambda model: put_model(model).tree_replace({"opt.gravity": np.zeros(3)}))
    with pytest.raises(UserError, match=r"as MuJoCo does: after one action, qpos differs by 0\.008"):
        make_env(name, backend="mjx")


def test_goals_lie_all_round_the_start(scene):
    env = make_env(scene, env_args={"goal_radius": 0.5, "goal_distance": 3})
    offsets = jax.vmap(env.reset)(jax.random.split(jax.random.PRNGKey(0), 500)).obs[:, -2:] - np.array([1, 2])
    distances = np.linalg.norm(offsets, axis=1)
    np.testing.assert_allclose([distances.min(), distances.max(), *offsets.mean(axis=0)], [1, 3, 0, 0], atol=0.15)


@pytest.mark.parametrize(
    ("world", "rest", "message"),
    [
        (BODY.replace("<freejoint/>", ""), SERVO, "no free joint.*Add <freejoint/>"),
        (BODY.replace("<freejoint/>", "") + BALL, SERVO, r"no actuator.*acts on a free body \(ball\)"),
        (FLOOR.replace("/>", ' contype="2" conaffinity="2"/>') + BODY, SERVO, "falls through the floor"),
        (BODY, SERVO.replace("0.2 0.6", "10 40"), "ctrlrange is in radians"),
        (FLOOR + BODY, SERVO + '<keyframe><key qpos="0 0 -1 1 0 0 0 .4"/></keyframe>', "starts 0.28 m inside"),
        (BODY, ROTOR + '<keyframe><key ctrl="900"/></keyframe>', "is thrown"),
        (BODY, "", "no actuator. Add"),
        (BODY, '<actuator><motor name="wheel" joint="hip"/></actuator>', "no limits.*wheel. Give each a ctrlrange"),
        (BODY.replace("<geom", '<geom contype="0" conaffinity="0"'), SERVO, "can touch the floor"),
        (BODY, SERVO.replace('joint="hip"', 'joint="knee"'), "MuJoCo.* cannot load.*knee"),
        (BODY, SERVO + "<asset>", "not valid XML"),
        (BODY, SERVO + '<include file="robot.xml"/>', "includes itself"),
        (BODY, SERVO + '<asset><mesh file="toe.stl"/></asset>', "cannot read .*toe.stl"),
        (BODY, SERVO + '<size nuserdata="1"/>', "user data"),
    ],
)
def test_an_unusable_model_is_refused_with_its_cause(world, rest, message):
    with pytest.raises(UserError, match=message):
        make_env(written(world, rest))


@pytest.mark.parametrize(
    "arguments",
    [
        {"goal_radius": 0},
        {"control_rate": None},
        {"goal_distance": 0.1},
        {"goal_radius": "1"},
        {"size": 1},
        {"keyframe": "none"},
        {"torso": "none"},
        {"action_scale": -1},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(UserError, match=next(iter(arguments))):
        make_env(written(), env_args=arguments)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_the_same_robot(encoding):
    text = '<?xml version="1.0" encoding="utf-8"?>\n' + HEXAPOD.read_text()
    Path("saved.xml").write_text(text, encoding, newline="\r\n")
    assert RobotFile.read(Path("saved.xml")).checksum == RobotFile.read(HEXAPOD).checksum


def test_a_model_that_mjx_lacks_is_told_of_the_library(scene):
    with pytest.raises(UserError, match=r"MJX cannot simulate.*Leave out --no-fast-physics"):
        make_env(scene, fast_physics=False)


@pytest.mark.slow
def test_mjx_steps_as_the_library_does():
    name = written(BODY.replace('type="box" size=".2 .1 .05"', 'size=".1"'))
    host, device = make_env(name), make_env(name, fast_physics=False)
    # At the start it just touches the floor and a joint's limit, where rounding decides whether they act.
    state, step = host.step(start_of(host), np.zeros(1)), jax.jit(device.step)
    for action in np.random.default_rng(0).uniform(-1, 1, (5, 1)):
        theirs, state = step(state, action), host.step(state, action)
        np.testing.assert_allclose(theirs.obs, state.obs, atol=2e-3)


def test_the_viewer_and_the_video_get_every_body(scene):
    viewer = EpisodeViewer(make_env(scene), lambda _, observation: 0 * observation[:, None, :1], 3, 1)
    episode = viewer.episode(None, 0)
    assert episode.positions.shape == (3, 4, 3) and episode.seconds_a_step == 0.04
    np.testing.assert_allclose(episode.positions[0, 0], [1, 2, 0.25])
    assert "<html" in viewer.html(None, 0)


@pytest.mark.slow
def test_a_run_keeps_its_robot(jaxgcrl, scene):
    train = f"train {TINY} --relative-goals --env {scene}"
    assert "starts from keyframe 'home'" in jaxgcrl(f"{train} --run-dir unbroken --total-env-steps 1536").out
    jaxgcrl(f"{train} --run-dir first")
    scores = json.loads(jaxgcrl("eval first --episodes 4 --json").out)

    Path("model/assets/toe.obj").write_text(TETRAHEDRON.replace(".1", ".09"))
    assert "computes something else" in jaxgcrl(f"{train} --run-dir first --total-env-steps 1536", status=2).err
    shutil.rmtree("model")
    Path("first").rename("moved")
    printed = jaxgcrl("eval moved --episodes 4 --json")
    assert json.loads(printed.out) | {"env": scores["env"]} == scores and "warning" not in printed.err
    jaxgcrl(f"{train} --run-dir moved --total-env-steps 1152")
    jaxgcrl("train --run-dir moved --total-env-steps 1536")
    assert_same_state("moved", "unbroken")
    jaxgcrl("train --config moved --seed 1 --run-dir second")
    assert rows("second")[-1]["step"] == 1536
    shutil.rmtree("unbroken")
    assert "Kept apart" not in jaxgcrl("report .").out


def test_two_scenes_of_a_grid_get_folders_of_their_own(jaxgcrl):
    names = [written(name=f"{folder}/scene.xml") for folder in ("cat", "dog")]
    plan = jaxgcrl(f"compare {TINY} --agents srl --seeds 0 --out grid --dry-run --envs", *names).out
    assert "cat_scene/srl_s0" in plan and "dog_scene/srl_s0" in plan
