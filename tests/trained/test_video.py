"""`render --video`, on a user's model whose poses MuJoCo itself gives."""

import ctypes.util
from pathlib import Path

import imageio_ffmpeg
import mujoco
import numpy as np
import pytest

from jaxgcrl_srl import UserError
from jaxgcrl_srl.trained.video import Episode, _hide_markers, geom_poses, goal_positions, write_video

MODEL = """<mujoco><worldbody><geom type="plane" size="9 9 1" pos="0 0 -1" group="4"/>
<body pos="0 0 1"><freejoint/><geom type="box" size=".2 .3 .1" pos=".1 0 0" euler="10 20 30" rgba="1 0 0 1"/>
<body pos=".5 0 0"><joint axis="0 1 1"/><geom type="capsule" size=".05" fromto="0 0 0 .3 .2 0"/></body></body>
</worldbody></mujoco>"""


@pytest.fixture
def played():
    model = mujoco.MjModel.from_xml_string(MODEL)
    data, seen = mujoco.MjData(model), []
    data.qvel[:] = [8, 0, 0, 1, 2, 3, 4]
    for _ in range(6):
        mujoco.mj_step(model, data, 20)
        mujoco.mj_kinematics(model, data)
        seen.append([array.copy() for array in (data.xpos[1:], data.xquat[1:], data.geom_xpos, data.geom_xmat)])
    positions, rotations, *geoms = map(np.array, zip(*seen, strict=True))
    return Episode(model, positions, rotations, positions[:, 0, :2], np.tile([0.0, 1.5], (6, 1)), 0.3, 0.04), geoms


def test_the_geoms_are_where_mujoco_puts_them_and_only_a_place_is_marked_as_the_goal(played):
    episode, expected = played
    positions, matrices = geom_poses(episode)
    np.testing.assert_allclose(positions, expected[0], atol=1e-9)
    np.testing.assert_allclose(matrices.reshape(6, 3, 9), expected[1], atol=1e-9)
    np.testing.assert_allclose(goal_positions(episode, positions), np.tile([0, 1.5, 0.9], (6, 1)), atol=0.05)
    assert goal_positions(episode._replace(achieved=episode.achieved + 5), positions) is None


def test_a_marker_that_reaches_the_goal_at_the_first_step_is_hidden_and_an_object_near_it_is_not():
    geom = '<geom size="1" contype="0" conaffinity="0"/>'
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{geom * 2}</worldbody></mujoco>")
    geoms = np.zeros((9, 2, 3))
    geoms[0, 0], geoms[:, 1] = 1, 0.01
    _hide_markers(model, geoms, np.zeros((9, 3)))
    assert model.geom_rgba[:, 3].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.skipif(not any(map(ctypes.util.find_library, ("EGL_mesa", "OSMesa"))), reason="no OpenGL")
def test_every_frame_shows_the_floor_the_robot_and_the_goal_without_a_display(played, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    about, *frames = imageio_ffmpeg.read_frames(str(write_video(Path("-my $video.mp4"), played[0]).absolute()))
    assert (about["fps"], about["codec"], len(frames)) == (25, "h264", 6)
    for frame in frames:
        red, green, blue = np.frombuffer(frame, np.uint8).reshape(-1, 3).T.astype(int)
        assert np.mean(red + green + blue < 30) < 0.01, "the floor is drawn, whatever its group"
        assert np.sum(red > green + 60) > 100
        assert np.sum(green > np.maximum(red, blue) + 15) > 100


@pytest.mark.slow
def test_without_opengl_it_says_what_to_install(played, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    with pytest.raises(UserError, match=r"needs OpenGL.*libosmesa6"):
        write_video(Path("video.mp4"), played[0])
