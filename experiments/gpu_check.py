"""Checks this package on a GPU in under half an hour, and writes one file to send to its maintainers.

python experiments/gpu_check.py [--out gpu_check.txt]
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Literal, TextIO

import tyro

_JAXGCRL = [sys.executable, "-m", "jaxgcrl_srl"]
_ROBOT = Path(__file__).resolve().parents[1] / "examples" / "hexapod.xml"
_BENCHMARK = [sys.executable, str(Path(__file__).resolve().with_name("benchmark"))]


def main(
    out: Path = Path("gpu_check.txt"), platform: Literal["gpu", "cpu"] = "gpu", envs: int = 512, minutes: float = 29.5
) -> None:
    """Checks the physics and resuming, trains briefly on Brax and on MJX, and times `paper` and JaxGCRL's CRL.

    Args:
        out: The report. It has versions, devices and the commands' output.
        platform: With cpu, and fewer --envs, this script can be tried without a GPU.
        envs: The parallel environments that are timed.
        minutes: What has not ended by then is stopped, and the report says so.
    """
    deadline, passed = time.monotonic() + 60 * minutes, True
    brief = "train --env ant_big_maze --preset cpu --total-env-steps 6e5 --num-evals 3 --run-dir run"
    on_mjx = "train --preset smoke --no-fast-physics --run-dir mjx --env"
    paper = "compare --estimate --agents srl --envs ant_big_maze --depths 4 32 --seeds 0 --out paper"
    stages = {
        "the physics and resuming": [*_JAXGCRL, "doctor", "--preset", "cpu", "--platform", platform],
        "a brief run": [*_JAXGCRL, *brief.split(), "--platform", platform],
        "a brief run on MJX": [*_JAXGCRL, *on_mjx.split(), str(_ROBOT), "--platform", platform],
        "`paper` at its real size": [*_JAXGCRL, *paper.split(), "--platform", platform, "--num-envs", str(envs)],
        "speed against JaxGCRL": [*_BENCHMARK, "--only", "whole", "--envs", str(envs)],
    }
    with out.open("w", buffering=1) as report, tempfile.TemporaryDirectory() as scratch:
        for title, command in stages.items():
            print(f"{title} …", flush=True)
            report.write(f"== {title}\n")
            started = time.monotonic()
            status = _run(command, scratch, report, deadline - started)
            verdict = "out of time" if status is None else f"FAILED with status {status}" if status else "ok"
            for stream in (report, sys.stdout):
                print(f"   {verdict}, after {time.monotonic() - started:.0f} s", file=stream, flush=True)
            passed &= status == 0
            # Status 2 is a refusal, as when there is no GPU. The benchmark would then time the CPU.
            if status in (None, 2):
                break
    print(f"{'All passed' if passed else 'Not all passed'}. Please send us {out}, which has the details.")
    sys.exit(not passed)


def _run(command: list[str], folder: str, report: TextIO, seconds: float) -> int | None:
    """The command's status, or None if it ran out of time. It ends with the processes that it started."""
    process = subprocess.Popen(command, cwd=folder, stdout=report, stderr=report, start_new_session=True)
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        return None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


if __name__ == "__main__":
    tyro.cli(main)
