"""An episode or a seed that went badly counts as bad, and what is doubtful about a run stays with it."""

import csv
import errno
import json
import shutil
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.envs import State
from flax import struct
from helpers import STORED, report, rewrite, rows, write_run
from toys import Mislabelled, Point, Swapped, with_goal_parts

from jaxgcrl_srl import RunError, UserError, evaluate, make_env, survival, train
from jaxgcrl_srl.cli.report import show_report
from jaxgcrl_srl.envs.registry import ready
from jaxgcrl_srl.reports.figures import plates
from jaxgcrl_srl.reports.reading import read_study
from jaxgcrl_srl.reports.style import Style

SMOKE = {"preset": "smoke", "depth": 1}


class Belt(Point):
    """Carries a parcel 0.1 a step, which is in its goal from step 8 to step 12. Some goals lie beside the belt."""

    def __init__(self, beside=0.0, lost_from=np.inf):
        self.beside, self.lost_from = beside, lost_from

    def reset(self, rng):
        goal = jnp.array([1.0, 3.0 * jax.random.bernoulli(rng, self.beside)])
        return State(None, jnp.append(jnp.zeros(2), goal), jnp.zeros(()), jnp.zeros(()), {"success": jnp.zeros(())})

    def step(self, state, action):
        is_lost = (state.obs[3] > 1) & (state.obs[0] > self.lost_from)
        return super().step(state, jnp.where(is_lost, jnp.nan, action))

    def move(self, position, action):
        return position + jnp.array([0.1, 0]) + 0 * action


def test_an_episode_that_becomes_non_finite_ends_there_and_counts():
    run = train("srl", Belt, env_args={"beside": 0.75, "lost_from": 1.95}, num_eval_envs=64, **SMOKE)
    row, scores = run.metrics[-1], evaluate(run.path, episodes=64)
    assert 0.1 < row["eval/episode_success_any"] == 1 - row["eval/blowups"] / 64 < 0.4
    assert row["eval/termination_rate"] == row["eval/blowups"] / 64
    assert row["eval/avg_episode_length"] == pytest.approx(65 - 44 * row["eval/termination_rate"])
    assert scores["goal_occupancy"] / 5 == scores["success_rate"] == 1 - scores["blowups"] / 64 < 0.4
    assert scores["median_arrival_time"] is None


def test_a_run_in_which_every_episode_does_so_fails_and_counts_as_reaching_no_goal(jaxgcrl):
    with pytest.raises(RunError, match="in all 8 episodes"):
        train("srl", Belt, env_args={"beside": 1.0, "lost_from": 1.95}, run_dir="grid/0", **SMOKE)
    (result,), notes = map(report(jaxgcrl).get, ("results", "notes"))
    assert (result["failed_seeds"], result["unfinished"], result["goal_occupancy_by_seed"]) == ([0], 0, [0])
    assert notes[0].startswith("Failed: 0:")


def test_every_score_counts_the_environments_steps_however_long_an_action_is_held():
    run = train("srl", Belt, action_repeat=4, episode_length=11, **SMOKE)
    row, scores = run.metrics[-1], evaluate(run.path, episodes=2, episode_length=30, by_goal=True)
    names = ("episode_success", "median_arrival_time", "avg_episode_length", "tight_occupancy_bound")
    assert [row[f"eval/{name}"] for name in names] == [4, 8, 11, 4]
    assert (scores["goal_occupancy"], scores["goals"][0]["goal_occupancy"], scores["mean_episode_length"]) == (5, 5, 30)


def test_a_report_converts_the_scores_of_earlier_releases(jaxgcrl):
    shutil.copytree(STORED / "c7457b9/held_actions", "grid/held")
    rewrite("grid/held", episode_success=[1, 7])
    write_run("lost", "srl", 0, 100, num_eval_envs=8)
    rewrite("grid/lost/0", blowups=[0, 6])
    scores = {row["env"]: (row["goal_occupancy"], row["success_rate"]) for row in report(jaxgcrl)["results"]}
    assert (scores["toys:Point"][0], scores["ant"]) == (14, (25, 0.25))


def test_never_is_infinity_in_tables_tests_and_figures(jaxgcrl):
    for seed, time in enumerate([12, None, None]):
        for agent, own in (("srl", time), ("scaled_crl", 30)):
            write_run(agent, agent, seed, 5)
            rewrite(f"grid/{agent}/{seed}", median_arrival_time=[own, own])
    name = "eval/median_arrival_time"
    printed = jaxgcrl(f"report grid --json --metrics {name}").out
    whole = json.loads(printed, parse_constant=pytest.fail)
    assert [(row[name], row[f"{name}_by_seed"]) for row in whole["results"]] == [
        (np.inf, [12, np.inf, np.inf]),
        (30, [30] * 3),
    ]
    assert whole["comparisons"][0][name] == pytest.approx(2 / 3)
    assert "∞" in Path("grid/report.md").read_text() and r"$\infty$" in Path("grid/report.tex").read_text()
    style = Style(metrics=(name,))
    axes = next(plates(read_study(Path("grid"), style), style)).figure.axes[-1]
    assert [list(line.get_xdata()) for line in axes.lines if line.get_marker() == "^"] == [[50, 100]]


def test_a_seed_that_diverged_is_named_and_counts_at_its_last_score(jaxgcrl):
    for seed in range(2):
        write_run("a", "srl", seed, 90)
    write_run("a", "srl", 2, 0, steps=(10, 50), failure="the loss is not finite.")
    rewrite("grid/a/2", episode_success=[60, 30])
    whole = report(jaxgcrl, "--last 2")
    assert (whole["results"][0]["goal_occupancy_by_seed"], whole["results"][0]["failed_seeds"]) == ([90, 90, 30], [2])
    assert "Failed: a/2: the loss is not finite. It counts at its last score, from step 50." in whole["notes"]
    assert "3 (1 failed)" in Path("grid/report.md").read_text()
    curve = next(plates(read_study(Path("grid"), Style()), Style())).figure.axes[1].lines[0]
    assert list(curve.get_ydata()) == [70, 70]


def test_each_seeds_score_lines_up_with_it_in_the_csv(jaxgcrl):
    for seed in range(3):
        write_run("a", "srl", seed, 10 * seed)
    rewrite("grid/a/1", episode_fuel=[1, 2])
    jaxgcrl("report grid --metrics eval/episode_fuel")
    (row,) = csv.DictReader(Path("grid/report.csv").read_text().splitlines())
    assert (row["seeds"], row["goal_occupancy_by_seed"], row["eval/episode_fuel_by_seed"]) == (
        "0 1 2",
        "0 10 20",
        "nan 2 nan",
    )


def test_seeds_that_shared_their_time_are_not_set_against_lone_runs():
    for seed in range(3):
        write_run("a", "srl", seed, 5)
    for seed in (0, 1):
        lines = (
            row | {"training/seeds_together": 2, "training/walltime": row["step"] / 2} for row in rows(f"grid/a/{seed}")
        )
        Path(f"grid/a/{seed}/metrics.jsonl").write_text("\n".join(map(json.dumps, lines)))
    _, time = plates(read_study(Path("grid"), Style()), Style(("goal_occupancy",)))
    times = {axes.get_title(): list(axes.lines[0].get_xdata()) for axes in time.figure.axes}
    assert times == {"ant, 2 seeds together": [25, 50], "ant": [52, 102]}


@pytest.mark.parametrize("cells", ["#0 0#", "#C G#", "#C R#"])
def test_no_episode_starts_in_its_goal(cells):
    Path("maze.txt").write_text(f"####\n{cells.replace(' ', '')}\n####")
    env = make_env("simple_maze", maze_file="maze.txt")
    observations = jax.jit(jax.vmap(lambda key: env.reset(key).obs))(jax.random.split(jax.random.PRNGKey(0), 64))
    pairs = {tuple(pair) for pair in np.round(observations[:, [1, 5]]).tolist()}
    assert pairs == {"#0 0#": {(4, 8), (8, 4)}, "#C G#": {(4, 8)}, "#C R#": {(8, 4)}}[cells]


def test_a_maze_in_which_every_episode_must_is_refused():
    Path("maze.txt").write_text("####\n#C.#\n####")
    with pytest.raises(UserError, match="only start is its only goal"):
        make_env("simple_maze", maze_file="maze.txt")


def record(*names):
    return struct.dataclass(type("Record", (), {"__annotations__": dict.fromkeys(names, jax.Array)}))


@pytest.mark.parametrize("achieved", [namedtuple("Pose", "place angle"), record("place", "angle"), dict])
@pytest.mark.parametrize("desired", [namedtuple("Target", "angle place"), record("angle", "place")])
def test_any_named_parts_of_a_goal_are_matched_by_name(achieved, desired):
    parts = {"place": jnp.ones(1), "angle": jnp.full(1, 2.0)}
    observation = (
        ready(with_goal_parts([achieved(**parts)], [desired(**parts)]), "parts").reset(jax.random.PRNGKey(0)).obs
    )
    np.testing.assert_array_equal(observation[:2], observation[2:])


@pytest.mark.parametrize("kind", [np.uint8, np.int8, np.uint32])
def test_the_survival_library_gives_the_same_values_for_any_type_of_whole_number(kind):
    logits, key = np.random.default_rng(0).normal(size=(3, 4)), jax.random.PRNGKey(0)

    def values(kind):
        time, edges, trajectory = (np.array(x, kind) for x in ([0, 2, 9], [0, 1, 3, 127], [[100], [5], [4], [6]]))
        goals = np.array([[5], [5]], kind)
        return (
            survival.hazard_nll(logits, time, [True, True, False], edges),
            survival.backup_label(time, [True, True, False], kind(2), True, logits, edges),
            (survival.q_value(logits, edges, 0.9), survival.survival_curve(logits, edges)),
            [survival.first_hit(trajectory, goals, 1, kind(length)) for length in (1, 4)],
            survival.sample_goal_sequence(key, trajectory, kind(1), 3, 0.9),
            survival.backup_steps(trajectory, goals, lambda a, b: jnp.abs(a - b)[..., 0] < 2, 3),
        )

    jax.tree.map(np.testing.assert_array_equal, values(kind), values(int))


def test_infinite_logits_are_hazards_of_0_and_1():
    logits, edges = jnp.array([-np.inf, 0, np.inf, 0]), jnp.array([0, 1, 3, 5])
    np.testing.assert_allclose(survival.survival_curve(logits, edges), [1, 0.5, 0, 0, 0, 0])
    assert survival.q_value(logits, edges, 1.0) == pytest.approx(-2)
    for time, expected in ((0, np.inf), (2, np.log(2)), (4, np.inf)):
        label = survival.backup_label(time, True, 9, False, logits, edges)
        assert survival.hazard_nll(logits, time, True, edges) == pytest.approx(expected)
        assert survival.soft_hazard_nll(logits, label) == pytest.approx(expected)
        assert np.isfinite(jax.grad(survival.soft_hazard_nll)(logits, label)).all()


def test_the_papers_q_is_minus_the_area_under_the_curve_only_with_bins_of_one_step():
    logits = jnp.zeros(4)
    assert survival.discounted_area(logits, jnp.arange(4), 0.5) == pytest.approx(1 / 2 + 1 / 8 + 1 / 32)
    assert survival.q_value(logits, jnp.arange(4), 0.5) == pytest.approx(-(1 / 2 + 1 / 8 + 1 / 32))
    assert survival.discounted_area(logits[:2], [0, 2], 1) == pytest.approx(0.5 + 0.5**1.5)
    assert survival.q_value(logits[:2], [0, 2], 1) == pytest.approx(-1)


class Crossed(Point):
    goal_indices = jnp.array([1, 0])


class DrawnWithNumPy(Point):
    def reset(self, rng):
        return super().reset(rng).replace(obs=jnp.array(np.random.uniform(size=4)))


@pytest.mark.parametrize(
    ("env", "message"),
    [(Crossed, "contradicts its goal_indices"), (Swapped, r"from the state at \[0, 1\]"), (DrawnWithNumPy, "JAX key")],
)
def test_an_environment_that_is_certainly_wrong_is_refused_and_nothing_is_written(env, message):
    with pytest.raises(UserError, match=message):
        train("srl", env, **SMOKE, episode_length=500)
    assert not list(Path().iterdir())


def test_a_doubt_is_in_the_runs_record_and_in_every_report_of_it(jaxgcrl):
    (doubt,) = train("srl", Mislabelled, run_dir="grid/run", **SMOKE).config["doubts"]
    assert "disagrees with its goal_indices" in doubt
    assert train("srl", Mislabelled, run_dir="grid/run", total_env_steps=1000).config["doubts"] == [doubt]
    assert evaluate("grid/run", episodes=2)["doubts"] == [doubt]
    assert f"Doubtful: run: {doubt}" in report(jaxgcrl)["notes"]
    assert all("Doubtful: run" in Path(f"grid/report.{end}").read_text() for end in ("md", "html", "tex", "csv"))


@pytest.mark.parametrize("name", ["report.md", ".report.json"])
def test_a_report_recovers_from_a_full_disk(jaxgcrl, monkeypatch, name):
    def write_until_full(path, content, write=Path.write_bytes):
        write(path, content[: 9 if name in path.name else None])
        if name in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    write_run("a", "srl", 0, 10)
    jaxgcrl("report grid")
    write_run("a", "srl", 1, 30)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_until_full)
        assert "No space left" in jaxgcrl("report grid", status=2).err
    assert not jaxgcrl("report grid").err
    assert "20.0" in Path("grid/report.md").read_text()


def test_two_reports_on_one_folder_take_turns():
    write_run("a", "srl", 0, 10)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda last: show_report(Path("grid"), Style(last=last, width=2 + last)), (1, 2)))
    show_report(Path("grid"), Style())
    assert not list(Path("grid").rglob("*.new.*"))
