import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from jaxgcrl_srl.cli.flags import train_flags
from jaxgcrl_srl.settings.merge import resolve
from jaxgcrl_srl.store.checkpoints import Checkpoints

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored_runs"
BELLMAN, HEXAPOD = ROOT / "examples" / "bellman.py", ROOT / "examples" / "hexapod.xml"
# One tiny run that most tests share, so that it is compiled once.
TOY = "--env toys:Point --preset smoke --depth 1"
_TIMINGS = ("training/sps", "training/walltime", "eval/epoch_eval_time", "training/seeds_together")


def rows(folder):
    return [json.loads(line) for line in (Path(folder) / "metrics.jsonl").read_text().splitlines()]


def untimed(rows):
    return [{name: value for name, value in row.items() if name not in _TIMINGS} for row in rows]


def untimed_rows(folder):
    return untimed(rows(folder))


def configured(words):
    """What `jaxgcrl train` makes of these flags."""
    return resolve(train_flags(words.split() if isinstance(words, str) else words))


def checkpoints(folder):
    return Checkpoints(Path(folder) / "ckpt").newest_first()


def assert_same_state(folder, other):
    """Networks, optimisers, replay and simulators, bit for bit."""
    ours, theirs = (load_file(checkpoints(run)[0].path / "state-0.safetensors") for run in (folder, other))
    assert ours.keys() == theirs.keys()
    assert {name.split("/")[0] for name in ours} == {"learner", "episodes", "replay"}
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def snapshot(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def start(line, stderr=subprocess.STDOUT, **options):
    command = [sys.executable, "-m", "jaxgcrl_srl", *line.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True, **options)


def wait_until(condition, process=None, seconds=300, pause=0.001):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(pause)


def write_run(name, agent, seed, score, steps=(50, 100), **settings):
    folder = Path("grid", name, str(seed))
    folder.mkdir(parents=True)
    config = {"format_version": 1, "agent": agent, "env": "ant", "seed": seed, "total_env_steps": 100, "depth": 8}
    (folder / "config.json").write_text(json.dumps(config | {"planned_steps": 100, "run_dir": name} | settings))
    scores = {"eval/episode_success_any": score / 100, "eval/episode_success": score, "eval/exit_probability": 0.5}
    lines = (json.dumps({"step": step, "training/walltime": step + seed, **scores}) + "\n" for step in steps)
    (folder / "metrics.jsonl").write_text("".join(lines))


def report(jaxgcrl, flags=""):
    return json.loads(jaxgcrl(f"report grid --json {flags}").out)


def rewrite(run, **metrics):
    """With these values of each metric, one for each evaluation."""
    lines = [row | {f"eval/{name}": values[n] for name, values in metrics.items()} for n, row in enumerate(rows(run))]
    Path(run, "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
