"""A run knows its environment by what it computes, wherever its files are."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest
from brax.envs import PipelineEnv, State
from brax.io import mjcf
from helpers import configured
from jaxgcrl.envs.manipulation.arm_push_hard import ArmPushHard
from toys import Point

from jaxgcrl_srl import UserError, make_env
from jaxgcrl_srl.envs import agreement
from jaxgcrl_srl.envs.fast_physics import describe_physics
from jaxgcrl_srl.envs.from_python import USER_ENVS
from jaxgcrl_srl.envs.identity import identity_of
from jaxgcrl_srl.envs.registry import ready
from jaxgcrl_srl.reports.figures import plates
from jaxgcrl_srl.reports.reading import read_study
from jaxgcrl_srl.reports.style import Style

SMOKE = {"preset": "smoke", "depth": 1}
SPEED = 1.0
PUCK = """
from toys import Point
class Puck(Point):
    def __init__(self, speed=1.0):
        self.speed = speed
    def move(self, position, action):
        return super().move(position, 1.0 * self.speed * action)
"""


def moving_at(speed):
    return type("Puck", (Point,), {"move": lambda self, position, action: position + speed() * action})


@dataclass(slots=True)
class Slotted:
    speed: float


def in_a_closure(speed):
    return moving_at(lambda: speed)


def in_a_global(speed):
    globals()["SPEED"] = speed
    return moving_at(lambda: SPEED)


def in_a_class_attribute(speed):
    kind = moving_at(lambda: kind.speed)
    kind.speed = speed
    return kind


def in_slots(speed):
    settings = Slotted(speed)
    return moving_at(lambda: settings.speed)()


def in_a_jitted_table(speed):
    table = np.ones(5000, np.float32)
    table[2500] = speed
    return moving_at(jax.jit(lambda: jax.numpy.sum(table)))


@pytest.mark.parametrize("form", [in_a_closure, in_a_global, in_a_class_attribute, in_slots, in_a_jitted_table])
def test_a_folder_is_refused_to_an_environment_that_computes_something_else(planned, form):
    assert planned("srl", form(1.0), **SMOKE) == planned("srl", form(1.0), **SMOKE)
    with pytest.raises(UserError, match="computes something else"):
        planned("srl", form(2.0), **SMOKE)


def test_another_stack_and_a_host_callback_lock_no_one_out_and_are_pointed_out(planned, monkeypatch, caplog):
    def on_the_host():
        return jax.pure_callback(lambda: np.float32(1), jax.ShapeDtypeStruct((), "float32"))

    for _ in range(2):
        planned("srl", moving_at(on_the_host), run_dir="host", **SMOKE)
    planned("srl", in_a_closure(1.0), **SMOKE)
    monkeypatch.setattr("jaxgcrl_srl.settings.configuration.stack", lambda: "another JAX")
    assert len(planned("srl", in_a_closure(1.0), **SMOKE)["identity"]) == 2
    assert caplog.text.count("could not be checked") == 2


@pytest.mark.slow
def test_the_hash_is_the_same_in_another_process_and_on_either_simulator_and_follows_the_model():
    script = "import jaxgcrl_srl as s; e = s.make_env('simple_u_maze'); print(s.envs.identity.identity_of(e))"
    script = script.replace("print(", "import jaxgcrl_srl.envs.identity; print(")
    theirs = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip()
    assert identity_of(make_env("simple_u_maze", fast_physics=False)) == theirs
    heavy = make_env("simple_u_maze")
    heavy.sys = heavy.sys.tree_replace({"actuator.gear": 2 * heavy.sys.actuator.gear})
    assert len({theirs, identity_of(heavy), identity_of(make_env("simple_u_maze", maze_size_scaling=5))}) == 3


@pytest.mark.slow
def test_a_project_that_has_moved_keeps_its_arguments_its_runs_and_its_seeds_together(jaxgcrl):
    Path("old").mkdir()
    Path("old/puck.py").write_text(PUCK)
    flags = '--preset smoke --depth 1 --env-args {"speed":3}'
    jaxgcrl(f"train --env old/puck.py:Puck {flags} --run-dir old/runs/0")
    before = json.loads(jaxgcrl("eval old/runs/0 --json --episodes 16").out)
    shutil.move("old", "new")
    Path("new/puck.py").write_text(PUCK + "# A comment.\n")
    after = jaxgcrl("eval new/runs/0 --json --episodes 16 --env new/puck.py:Puck")
    assert (json.loads(after.out) | {"env": ""}, after.err) == (before | {"env": ""}, "")
    jaxgcrl(f"train --env new/puck.py:Puck {flags} --run-dir new/runs/1 --seed 1")
    assert [row["seeds"] for row in json.loads(jaxgcrl("report new/runs --json").out)["results"]] == [[0, 1]]
    assert "Resuming" in jaxgcrl("train --env new/puck.py:Puck --run-dir new/runs/0 --total-env-steps 1000").out
    Path("new/puck.py").write_text(PUCK.replace("1.0 *", "2.0 *"))
    assert "computes something else" in jaxgcrl("eval new/runs/0 --episodes 16").err


def test_a_grid_refuses_an_edited_file_and_a_new_seed_takes_its_settings(planned, jaxgcrl, monkeypatch):
    Path("puck.py").write_text(PUCK)
    planned("srl", "puck.py:Puck", preset="smoke", h_dim=5, env_args={"speed": 3}, run_dir="grid/puck.py_Puck/srl_s0")
    jobs, command = [], "compare --agents srl --envs puck.py:Puck --out grid --seeds 0 1"
    monkeypatch.setattr("jaxgcrl_srl.cli.compare.run_locally", lambda planned, *_: jobs.extend(planned))
    jaxgcrl(command)
    added = configured(jobs[1].arguments)
    assert (added.run.seed, added.agent.h_dim, added.run.env_args) == (1, 5, '{"speed": 3}')
    Path("puck.py").write_text(PUCK.replace("1.0 *", "2.0 *"))
    assert "computes something else" in jaxgcrl(command, status=2).err


def test_a_file_that_is_edited_after_its_import_is_recorded_as_what_ran(planned, monkeypatch):
    Path("imported_puck.py").write_text(PUCK)
    monkeypatch.syspath_prepend(".")
    first = planned("srl", "imported_puck:Puck", run_dir="first", **SMOKE)
    Path("imported_puck.py").write_text(PUCK.replace("1.0 *", "2.0 *"))
    stale = planned("srl", "imported_puck:Puck", run_dir="stale", **SMOKE)
    edited = planned("srl", "imported_puck.py:Puck", run_dir="edited", **SMOKE)
    assert first["identity"] == stale["identity"] != edited["identity"]


def test_files_of_one_name_are_told_apart(planned, jaxgcrl):
    for folder, text in (("easy", PUCK), ("hard", PUCK.replace("1.0 *", "0.5 *"))):
        Path(folder).mkdir()
        Path(folder, "env.py").write_text(text)
        planned("srl", f"{folder}/env.py:Puck", run_dir=f"runs/{folder}", **SMOKE)
    titles = [row["task"] for row in json.loads(jaxgcrl("report runs --json").out)["results"]]
    assert titles == ["easy/env.py:Puck", "hard/env.py:Puck"]
    both = planned("srl", "easy/env.py:Puck", eval_env="hard/env.py:Puck", **SMOKE)
    assert {"env env.py", "env hard/env.py"} <= both["code"].keys()
    plan = jaxgcrl("compare --agents srl --envs easy/env.py:Puck hard/env.py:Puck --seeds 0 --out g --dry-run").out
    assert "easy_env.py_Puck/srl_s0" in plan and "hard_env.py_Puck/srl_s0" in plan


def test_a_resume_with_fewer_flags_keeps_saving_as_it_did(planned):
    saving = {"checkpoint_minutes": 2, "checkpoint_logdir": "../kept", "keep_snapshots": True}
    planned("srl", "toys:Point", run_dir="run", **SMOKE, **saving | {"checkpoint_logdir": "kept"})
    assert saving.items() <= planned(run_dir="run").items()


@pytest.mark.slow
def test_a_subclass_of_an_arm_builds_anywhere_and_is_played_only_if_its_physics_differs(monkeypatch):
    class Rescaled(ArmPushHard):
        def _get_obs(self, *arguments):
            return 2 * super()._get_obs(*arguments)

    monkeypatch.setattr(agreement, "_cached_disagreement", lambda env: "it was played")
    env = Rescaled()
    assert describe_physics(ready(env, "mine")) == "MuJoCo's C library"
    env.sys = env.sys.tree_replace({"opt.gravity": env.sys.opt.gravity / 2})
    assert describe_physics(ready(env, "mine")).endswith("it was played")


def test_a_sweep_of_an_environments_arguments_keeps_its_figure(planned):
    for speed in (1, 2):
        config = planned("srl", "toys:Foreign", env_args={"speed": speed}, run_dir=f"runs/{speed}", **SMOKE)
        row = {"step": config["planned_steps"], "eval/episode_success": speed, "eval/episode_success_any": 1}
        Path(f"runs/{speed}/metrics.jsonl").write_text(json.dumps(row | {"training/walltime": 1}))
    assert "by_env_args" in [plate.name for plate in plates(read_study(Path("runs"), Style()), Style())]


def test_objects_that_no_hash_can_vouch_for_are_not_taken_for_each_other(planned):
    kinds = [type(name, (moving_at(np.random.random),), {}) for name in ("First", "Second")]
    configs = [planned("srl", kind, **SMOKE) for kind in kinds]
    assert [USER_ENVS.find(config["env"], config["env_object"]) for config in configs] == kinds


def test_the_name_of_an_entry_is_part_of_what_an_environment_computes():
    class Flagged(Point):
        def __init__(self, name):
            self.name = name

        def reset(self, rng):
            return super().reset(rng).replace(info={self.name: 0.0})

        def step(self, state, action):
            return super().step(state, action).replace(info=state.info | {self.name: (state.obs[0] > 1) * 1.0})

    assert identity_of(Flagged("terminated")) == identity_of(Flagged("terminated")) != identity_of(Flagged("truncated"))


def test_so_is_the_models_integrator():
    class Slider(PipelineEnv):
        state_dim, goal_indices, goal_reach_thresh = 1, (0,), 0.1

        def __init__(self, integrator):
            body = '<worldbody><body><joint name="x" type="slide"/><geom size="0.1"/></body></worldbody>'
            model = f'<mujoco><option integrator="{integrator}"/>{body}<actuator><motor joint="x"/></actuator></mujoco>'
            super().__init__(mjcf.loads(model), backend="mjx")

        def reset(self, rng):
            return State(self.pipeline_init(np.zeros(1), np.zeros(1)), np.zeros(2), 0.0, 0.0)

        def step(self, state, action):
            return state.replace(pipeline_state=self.pipeline_step(state.pipeline_state, action))

    assert identity_of(Slider("Euler")) == identity_of(Slider("Euler")) != identity_of(Slider("RK4"))
