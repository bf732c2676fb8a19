"""Makes the GIFs in docs/ with `jaxgcrl render --video`, from the runs of experiments/cpu.py.

python experiments/readme_gifs.py [big_maze humanoid hexapod]

Each shows the study's first seed, in the episode that `render` plays by default.
"""

import sys
import tempfile
from pathlib import Path

import imageio_ffmpeg
from PIL import Image

from jaxgcrl_srl import cli

_DOCS = Path(__file__).parents[1] / "docs"
_WIDTH, _HEIGHT = 400, 300


def filmed(run: str, steps: int) -> list[Image.Image]:
    with tempfile.TemporaryDirectory() as out:
        if status := cli.run(["render", run, "--video", "--episode-length", str(steps), "--out", out]):
            raise SystemExit(status)
        about, *frames = imageio_ffmpeg.read_frames(f"{out}/episode.mp4")
    return [Image.frombytes("RGB", about["size"], frame).resize((_WIDTH, _HEIGHT)) for frame in frames]


def save(name: str, frames: list[Image.Image]) -> None:
    """With one palette for all the frames, which keeps the file small."""
    palette = frames[-1].quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(_DOCS / name, save_all=True, append_images=rest, duration=80, loop=0)


FILMS = {
    "big_maze": ("big_maze/srl/ant_big_maze/srl_s61", 300),
    "humanoid": ("tasks/humanoid/humanoid_published/srl_s61", 200),
    "hexapod": ("tasks/hexapod/hexapod/srl_s62", 180),
}
_STRIDES = {"big_maze": 4, "hexapod": 2}

if __name__ == "__main__":
    for name in sys.argv[1:] or FILMS:
        run, steps = FILMS[name]
        save(f"{name}.gif", filmed(f"runs/{run}", steps)[:: _STRIDES.get(name, 1)])
