"""An episode as an MP4 file, drawn by MuJoCo's renderer from the poses of the links, whichever physics moved them.

MuJoCo chooses its OpenGL when it is imported, and a wrong choice can crash. So each choice gets a process of its own.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imageio_ffmpeg
import mujoco
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ..envs.ground import is_bare_plane
from ..errors import RunError, UserError
from ..user_code import python_command

_WIDTH, _HEIGHT, _MOST_FRAMES_A_SECOND = 640, 480, 30
# On open ground the camera follows the robot, and shows its goal once that is within this many of its radii.
_RADII_IN_VIEW = 2
_GOAL_COLOUR, _ROBOT_COLOUR = (0.1, 0.8, 0.3, 0.3), (0, 0.45, 0.7, 1)
_FLOOR_COLOUR, _MUJOCOS_GREY = (0.8, 0.78, 0.72, 1), (0.5, 0.5, 0.5, 1)


class Episode(NamedTuple):
    model: mujoco.MjModel
    positions: np.ndarray
    """[steps, links, 3]. Link i is the model's body i + 1."""
    rotations: np.ndarray
    """[steps, links, 4], as quaternions with w first."""
    achieved: np.ndarray
    goals: np.ndarray
    """[steps, G] each."""
    radius: float
    seconds_a_step: float


def write_video(file: Path, episode: Episode) -> Path:
    """Tries the kinds of OpenGL that need no display, or only the one that MUJOCO_GL names."""
    chosen = os.environ.get("MUJOCO_GL")
    kinds = [chosen] if chosen else ["egl", "osmesa"] if sys.platform == "linux" else [""]
    for kind in kinds:
        environment = {name: value for name, value in os.environ.items() if name != "PYOPENGL_PLATFORM"}
        command = [*python_command(_CHILD), str(file.absolute())]
        done = subprocess.run(
            command, input=pickle.dumps(episode), env=environment | {"MUJOCO_GL": kind}, capture_output=True
        )
        if done.returncode == 0:
            return file
        if b"has OpenGL" in done.stdout:
            raise RunError(f"cannot write {file}: {done.stderr.decode(errors='replace').strip()[-500:]}")
    raise UserError(
        f"--video needs OpenGL, and found none{f' with MUJOCO_GL={chosen}' if chosen else ''}. It needs no display or "
        "GPU: install `libosmesa6` with apt or `mesa-libOSMesa` with dnf. Without root, install 'mesalib<25.1' from "
        "conda-forge, and put that environment's lib folder in LD_LIBRARY_PATH."
    )


_CHILD = f"from {__name__} import _film; _film()"


def _film() -> None:
    """The child process."""
    episode = pickle.load(sys.stdin.buffer)
    _restyle(episode.model)
    with mujoco.Renderer(episode.model, _HEIGHT, _WIDTH, max_geom=episode.model.ngeom + 1000) as renderer:
        print("has OpenGL", flush=True)
        stride = int(np.ceil(1 / (episode.seconds_a_step * _MOST_FRAMES_A_SECOND)))
        rate = 1 / (stride * episode.seconds_a_step)
        writer = imageio_ffmpeg.write_frames(sys.argv[1], (_WIDTH, _HEIGHT), fps=rate, quality=6)
        writer.send(None)
        for frame in _frames(renderer, episode, stride):
            writer.send(frame)
        writer.close()


def _restyle(model: mujoco.MjModel) -> None:
    """Models made for Brax's viewer are dim, and grey on a black and white floor. Shadows are slow without a GPU."""
    model.vis.global_.offwidth, model.vis.global_.offheight = _WIDTH, _HEIGHT
    model.vis.headlight.active, model.vis.headlight.ambient, model.vis.headlight.diffuse = 1, [0.45] * 3, [0.5] * 3
    model.light_active[:], model.mat_reflectance[:], model.vis.map.zfar = 0, 0, 1000
    # The arms' table is in a group that is not drawn.
    is_floor = model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE
    model.geom_group[is_floor] = 0
    is_plain = (model.geom_rgba == _MUJOCOS_GREY).all(axis=1) & (model.geom_matid < 0)
    # A plane of size 0 is drawn without an end.
    model.geom_rgba[is_plain & is_floor], model.geom_size[is_plain & is_floor, :2] = _FLOOR_COLOUR, 0
    model.geom_rgba[is_plain & ~is_floor & (model.geom_bodyid > 0)] = _ROBOT_COLOUR
    floors = model.geom_matid[is_floor & (model.geom_matid >= 0)]
    model.mat_emission[floors] = 0.2
    for texture in set(model.mat_texid[floors].ravel()) - {-1}:
        size = model.tex_height[texture] * model.tex_width[texture] * model.tex_nchannel[texture]
        pixels = model.tex_data[model.tex_adr[texture] :][:size]
        pixels[:] = 190 + pixels // 4


def _frames(renderer: mujoco.Renderer, episode: Episode, stride: int) -> Iterator[np.ndarray]:
    data, camera, options = mujoco.MjData(episode.model), mujoco.MjvCamera(), mujoco.MjvOption()
    mujoco.mj_kinematics(episode.model, data)
    options.sitegroup[:] = options.tendongroup[:] = 0
    positions, matrices = geom_poses(episode)
    goals = goal_positions(episode, positions)
    if goals is not None:
        _hide_markers(episode.model, positions, goals)
    centres, distances = _framing(episode, positions, goals)
    camera.azimuth, camera.elevation = 200, -30 if _is_on_open_ground(episode) else -50
    for step in range(0, len(positions), stride):
        data.geom_xpos, data.geom_xmat = positions[step], matrices[step].reshape(-1, 9)
        camera.lookat, camera.distance = centres[step], distances[step]
        renderer.update_scene(data, camera, options)
        if goals is not None:
            _add_sphere(renderer.scene, goals[step], episode.radius)
        yield renderer.render()


def geom_poses(episode: Episode) -> tuple[np.ndarray, np.ndarray]:
    """In the world: ([steps, geoms, 3], [steps, geoms, 3, 3])."""
    model, steps = episode.model, len(episode.positions)
    origins = np.concatenate([np.zeros((steps, 1, 3)), episode.positions], axis=1)[:, model.geom_bodyid]
    upright = np.tile([1.0, 0, 0, 0], (steps, 1, 1))
    turns = _matrices(np.concatenate([upright, episode.rotations], axis=1))[:, model.geom_bodyid]
    return origins + (turns @ model.geom_pos[..., None])[..., 0], turns @ _matrices(model.geom_quat)


def goal_positions(episode: Episode, geoms: np.ndarray) -> np.ndarray | None:
    """[steps, 3], if the goal is a place: that is, if some part of the model is always where the achieved goal is."""
    size, parts = episode.goals.shape[1], np.concatenate([episode.positions, geoms], axis=1)
    if size > 3:
        return None
    gaps = np.linalg.norm(parts[..., :size] - episode.achieved[:, None], axis=-1).max(axis=0)
    if gaps.min() > episode.radius:
        return None
    rest = np.median(parts[:, gaps.argmin(), size:], axis=0)
    return np.concatenate([episode.goals, np.tile(rest, (len(parts), 1))], axis=1)


def _hide_markers(model: mujoco.MjModel, geoms: np.ndarray, goals: np.ndarray) -> None:
    """A model's own marker of the goal is often solid, and larger than the goal, so it would hide the arrival."""
    # Not at every step, since an arm's marker is moved there only by the first.
    is_at_the_goal = np.median(np.abs(geoms[..., :2] - goals[:, None, :2]).max(axis=2), axis=0) < 1e-4
    model.geom_rgba[is_at_the_goal & (model.geom_contype == 0) & (model.geom_conaffinity == 0), 3] = 0


def _framing(episode: Episode, geoms: np.ndarray, goals: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Where the camera looks, and from how far, so that it sees all that can move and the goal, or the way to it."""
    model = episode.model
    moves = (model.geom_bodyid > 0) & (model.geom_rbound > 0)
    points, sizes = geoms[:, moves], model.geom_rbound[moves]
    if goals is not None and _is_on_open_ground(episode):
        torso = episode.positions[:, 0]
        farthest = _RADII_IN_VIEW * (np.linalg.norm(points - torso[:, None], axis=-1) + sizes).max()
        distances = np.linalg.norm(goals - torso, axis=-1, keepdims=True)
        goals = torso + (goals - torso) * farthest / np.maximum(distances, farthest)
    if goals is not None:
        points, sizes = np.concatenate([points, goals[:, None]], axis=1), np.append(sizes, episode.radius)
    centres = gaussian_filter1d((points.min(axis=1) + points.max(axis=1)) / 2, 15, axis=0)
    reach = (np.linalg.norm(points - centres[:, None], axis=-1) + sizes).max(axis=1)
    reach = gaussian_filter1d(np.maximum(reach, reach.max() / 4), 15)
    return centres, 1.1 * reach / np.sin(np.radians(model.vis.global_.fovy / 2))


def _is_on_open_ground(episode: Episode) -> bool:
    model = episode.model
    return bool(model.njnt and model.jnt_type[0] == mujoco.mjtJoint.mjJNT_FREE and is_bare_plane(model))


def _add_sphere(scene: mujoco.MjvScene, centre: np.ndarray, radius: float) -> None:
    sphere, colour = mujoco.mjtGeom.mjGEOM_SPHERE, np.array(_GOAL_COLOUR, np.float32)
    mujoco.mjv_initGeom(scene.geoms[scene.ngeom], sphere, np.full(3, radius), centre, np.eye(3).ravel(), colour)
    scene.ngeom += 1


def _matrices(quaternions: np.ndarray) -> np.ndarray:
    flat = Rotation.from_quat(np.roll(quaternions, -1, axis=-1).reshape(-1, 4)).as_matrix()
    return flat.reshape(*quaternions.shape[:-1], 3, 3)
