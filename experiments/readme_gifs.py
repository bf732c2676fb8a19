"""Makes the GIFs in docs/ with `jaxgcrl render --video`, from the runs of experiments/cpu.py.

python experiments/readme_gifs.py [dwell big_maze humanoid hexapod]

Each shows the study's first seed, in the episode that `render` plays by default.
"""

import sys
import tempfile
from pathlib import Path

import imageio_ffmpeg
from PIL import Image, ImageDraw, ImageFont

from jaxgcrl_srl import cli

_DOCS = Path(__file__).parents[1] / "docs"
_WIDTH, _HEIGHT = 400, 300


def filmed(run: str, steps: int, caption: str) -> list[Image.Image]:
    with tempfile.TemporaryDirectory() as out:
        if status := cli.run(["render", run, "--video", "--episode-length", str(steps), "--out", out]):
            raise SystemExit(status)
        about, *frames = imageio_ffmpeg.read_frames(f"{out}/episode.mp4")
    images = [Image.frombytes("RGB", about["size"], frame).resize((_WIDTH, _HEIGHT)) for frame in frames]
    for image in images:
        ImageDraw.Draw(image).text((12, 8), caption, "black", ImageFont.load_default(20))
    return images


def save(name: str, films: list[list[Image.Image]], stride: int) -> None:
    """Side by side, with one palette for all the frames, which keeps the file small."""
    frames = []
    for images in list(zip(*films, strict=True))[::stride]:
        frames.append(frame := Image.new("RGB", (_WIDTH * len(films), _HEIGHT)))
        for column, image in enumerate(images):
            frame.paste(image, (_WIDTH * column, 0))
    palette = frames[-1].quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(_DOCS / name, save_all=True, append_images=rest, duration=80, loop=0)


FILMS = {
    "dwell": [(f"dwell/cpu/arm_push_easy/srl_dwell{k}_s4", 70, f"dwell k = {k}") for k in (1, 20)],
    "big_maze": [("big_maze/cpu/ant_big_maze/srl_s31", 300, "")],
    "humanoid": [("humanoid/tuning/humanoid_published/srl_s101", 200, "")],
    "hexapod": [("robots/hexapod/hexapod/srl_s21", 180, "")],
}
_STRIDES = {"big_maze": 4, "hexapod": 2}

if __name__ == "__main__":
    for name in sys.argv[1:] or FILMS:
        films = [filmed(f"runs/{run}", steps, caption) for run, steps, caption in FILMS[name]]
        save(f"{name}.gif", films, _STRIDES.get(name, 1))
