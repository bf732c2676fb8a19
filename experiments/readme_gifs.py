"""Makes the GIFs in docs/ with `jaxgcrl render --video`, from the shipped policies and `cpu.py robots`.

python experiments/readme_gifs.py [big_maze humanoid bins a1]

Each shows the episode that `render` plays by default. The A1 moves in real time.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import imageio_ffmpeg
from PIL import Image

from jaxgcrl_srl import cli

_DOCS = Path(__file__).parents[1] / "docs"
_WIDTH, _HEIGHT = 400, 300


def filmed(run: str, steps: int) -> list[Image.Image]:
    with tempfile.TemporaryDirectory() as out:
        flags = f"--video --episodes 1 --episode-length {steps}".split()
        if status := cli.run(["render", run, *flags, "--out", out]):
            raise SystemExit(status)
        about, *frames = imageio_ffmpeg.read_frames(f"{out}/episode.mp4")
    return [Image.frombytes("RGB", about["size"], frame).resize((_WIDTH, _HEIGHT)) for frame in frames]


def save(name: str, frames: list[Image.Image], milliseconds: int) -> None:
    """With one palette for all the frames, which keeps the file small."""
    palette = frames[-1].quantize(32, Image.Quantize.MAXCOVERAGE, kmeans=3)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(_DOCS / name, save_all=True, append_images=rest, duration=milliseconds, loop=0)


class Film(NamedTuple):
    run: str
    steps: int
    stride: int
    milliseconds: int
    """For which each frame is shown."""


FILMS = {
    "big_maze": Film("experiments/trained/ant_big_maze", steps=300, stride=4, milliseconds=80),
    "humanoid": Film("experiments/trained/humanoid_published", steps=150, stride=2, milliseconds=80),
    "bins": Film("experiments/trained/arm_binpick_hard", steps=45, stride=1, milliseconds=80),
    "a1": Film("runs/robots/a1/scene/srl_s62", steps=100, stride=1, milliseconds=40),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or FILMS:
        film = FILMS[name]
        save(f"{name}.gif", filmed(film.run, film.steps)[:: film.stride], film.milliseconds)
