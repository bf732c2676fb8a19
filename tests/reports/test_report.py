"""Reports, from run folders written by hand."""

import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import configured, report, rewrite, rows, write_run

from jaxgcrl_srl.reports.figures import plates
from jaxgcrl_srl.reports.reading import read_study
from jaxgcrl_srl.reports.statistics import interquartile_mean, probability_of_improvement
from jaxgcrl_srl.reports.style import Style
from jaxgcrl_srl.store.folder import RunFolder
from jaxgcrl_srl.store.migrations import FORMAT_VERSION
from jaxgcrl_srl.training.evaluation import Arrivals


def test_statistics_by_hand():
    middle = interquartile_mean(np.array([0, 1, 2, 3, 4, 5, 6, 100.0]))
    assert middle.low < middle.value == 3.5 < middle.high
    assert interquartile_mean(np.array([1.0, 3.0])) == (2, None, None)
    assert interquartile_mean(np.ones(4)) == (1, 1, 1)
    assert interquartile_mean(np.array([9, 10, 11.0])) == pytest.approx(
        (10, 10 - 4.3027 / 3**0.5, 10 + 4.3027 / 3**0.5), 1e-4
    )
    assert probability_of_improvement(np.array([1, 2, 3.0]), np.array([2, 0.0]))[0] == pytest.approx(4.5 / 6)
    assert probability_of_improvement(np.ones(3), np.ones(3)) == (0.5, 1)
    # Of the twenty orders of three seeds each, two are this lopsided.
    assert probability_of_improvement(np.array([4, 5, 6.0]), np.array([1, 2, 3.0])) == pytest.approx((1, 0.1))


@pytest.mark.parametrize("seeds", [3, 4, 5, 6, 8, 10, 20])
def test_a_95_percent_interval_holds_the_truth_that_often(seeds):
    random = np.random.default_rng(seeds)
    for noise in (random.normal(size=(8000, seeds)), random.standard_t(3, (8000, seeds))):
        estimate = interquartile_mean(500 + noise)
        assert 0.942 < np.mean((estimate.low <= 500) & (estimate.high >= 500)) < 0.995


@pytest.mark.parametrize(
    ("score", "millions", "flags", "words"),
    [(30, 5, "", "within"), (50, 5, "", "above"), (20, 4, "", "below"), (40, 5, "--h-dim 64", None)],
)
def test_a_run_with_the_published_settings_is_held_against_the_published_range(jaxgcrl, score, millions, flags, words):
    configuration = configured(f"--env ant_big_maze --depth 4 --total-env-steps 5e6 {flags}")
    settings = vars(configuration.run) | vars(configuration.agent.for_env(None)) | {"backend": "spring"}
    settings |= {"format_version": FORMAT_VERSION, "planned_steps": 5e6}
    write_run("a", "srl", settings.pop("seed"), score, steps=range(10**6, millions * 10**6 + 1, 10**6), **settings)
    printed = jaxgcrl("report grid").out
    assert ("Published check" in printed) == bool(words)
    assert not words or f"has GO {score} at 4M steps; {words} the published range of 21 to 39" in printed
    assert ("until the run has 5M steps" in printed) == (millions == 4)


def test_only_finished_runs_with_equal_settings_are_pooled(jaxgcrl):
    for seed, score in enumerate([10, 40, 60, 99]):
        write_run("a", "srl", seed, score, critic_lr=0.1)
        write_run("b", "scaled_crl", seed, 50)
    write_run("a", "srl", 4, 0, steps=[50], critic_lr=0.1)
    write_run("a", "srl", 5, 0, steps=[], critic_lr=0.1)
    write_run("copy", "srl", 0, 10, critic_lr=0.1)
    write_run("other", "srl", 0, 70, critic_lr=0.2)
    write_run("longer", "scaled_crl", 0, 1, total_env_steps=99)
    Path("grid/grid.json").write_text('["a/0", "a/6"]')
    Path("grid/config.json").write_text("{")

    report = json.loads(jaxgcrl("report grid --json").out)
    results = {row["label"]: (row["seeds"], row["unfinished"], row["goal_occupancy"]) for row in report["results"]}
    assert results == {
        "SRL, critic_lr 0.1, steps 100": ([0, 1, 2, 3], 2, 50),
        "SRL, critic_lr 0.2, steps 100": ([0], 0, 70),
        "scaled CRL, steps 100": ([0, 1, 2, 3], 0, 50),
        "scaled CRL, steps 99": ([0], 0, 1),
    }
    assert [row["goal_occupancy"] for row in report["comparisons"]] == [0.5, 1]
    printed = jaxgcrl("report grid").out
    for words in ("too few seeds", "Unfinished: a/4, at step 50", "Not started: a/6", "repeats the seed", "damaged"):
        assert words in printed
        assert words in Path("grid/report.html").read_text()


def test_there_is_a_figure_for_whatever_varies(jaxgcrl):
    for depth, dwell, scale in [(4, 1, 4), (8, 1, 4), (8, 4, 4), (8, 1, 8)]:
        write_run(f"{depth}{dwell}{scale}", "srl", 0, 5, depth=depth, dwell=dwell, maze_size_scaling=scale)
    write_run("crl", "scaled_crl", 0, 3, maze_size_scaling=4)
    jaxgcrl("report grid")
    names = {"steps", "time", "by_depth", "by_dwell", "by_maze_size_scaling", "exit_probability", "bounds"}
    assert {path.name for path in Path("grid/figures").iterdir()} == {f"{n}.{e}" for n in names for e in ("png", "pdf")}
    page = Path("grid/report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == len(names)
    assert not re.search(r"https?://|<script|<link", page)


@pytest.mark.parametrize(("scale", "title"), [(4, "ant_big_maze"), (8, "ant_big_maze, scale 8")])
def test_a_title_names_an_unusual_scale_that_all_runs_share(scale, title):
    write_run("a", "srl", 0, 5, env="ant_big_maze", maze_size_scaling=scale)
    study = read_study(Path("grid"), Style())
    assert study.title(*study.groups) == title
    assert study.title(*study.groups, without="maze_size_scaling") == "ant_big_maze"


def test_the_exit_probability_and_the_bounds_are_in_the_table_and_the_csv(jaxgcrl):
    write_run("a", "srl", 0, 5)
    more = {"eval/exit_probability_at_dwell_1": 0.75, "eval/occupancy_bound": 2, "eval/tight_occupancy_bound": 4}
    Path("grid/a/0/metrics.jsonl").write_text(json.dumps(rows("grid/a/0")[-1] | more))
    write_run("b", "crl", 0, 5)
    assert re.search(r"SRL .* 0\.50 +0\.75 +2\.0 +4\.0\n", jaxgcrl("report grid").out)
    ours, theirs = csv.DictReader(Path("grid/report.csv").read_text().splitlines())
    assert {name: float(ours[name.removeprefix("eval/")]) for name in more} == more
    assert (ours["exit_probability"], theirs["occupancy_bound"]) == ("0.5", "")


def test_names_that_users_typed_stay_text(jaxgcrl):
    name = '=cmd|"<img src=x>" $\\oops{$'
    write_run("<b>", "srl", 0, 5, env=name)
    write_run("<b>", "srl", 1, 5, steps=[50], env=name)
    jaxgcrl("report grid")
    assert not re.search("<img src=x|<b>", Path("grid/report.html").read_text())
    assert next(csv.DictReader(Path("grid/report.csv").read_text().splitlines()))["env"] == "'" + name
    assert r'=cmd\|"\<img src=x\>"' in Path("grid/report.md").read_text()


def test_an_exp_name_stands_for_the_settings_that_set_its_runs_apart(jaxgcrl):
    write_run("a", "srl", 0, 1, exp_name="srl_ant", critic_lr=0.1, h_dim=8)
    write_run("b", "srl", 0, 2, exp_name="wide", critic_lr=0.2, h_dim=64)
    write_run("c", "srl", 0, 3, exp_name="wide", critic_lr=0.2, h_dim=128)
    results = json.loads(jaxgcrl("report grid --json").out)["results"]
    labels = {row["label"]: row["goal_occupancy"] for row in results}
    assert labels == {"SRL, h_dim 8": 1, "SRL, wide, h_dim 64": 2, "SRL, wide, h_dim 128": 3}


@pytest.mark.parametrize(
    ("setting", "values", "ticks"),
    [
        ("critic_lr", [1e-3, 1e-4], ["0.0001", "0.001"]),
        ("backup", [256, 0, 64], ["0", "64", "256"]),
        ("tail", [True, False], ["False", "True"]),
        ("future_discounting", [None, 0.9], ["0.9", "None"]),
    ],
)
def test_any_setting_that_varies_gets_its_figure(setting, values, ticks):
    for score, value in enumerate(values):
        write_run(f"a{score}", "srl", 0, score, **{setting: value})
    figures = {
        plate.name: plate.figure
        for plate in plates(read_study(Path("grid"), Style()), Style(("goal_occupancy",), 3.25))
    }
    (axes,) = figures[f"by_{setting}"].axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ticks
    assert list(axes.lines[0].get_ydata()) == [[str(value) for value in values].index(tick) for tick in ticks]
    assert figures["steps"].get_figwidth() == 3.25


def test_the_curves_have_a_row_for_each_evaluation_and_a_column_for_what_varies(jaxgcrl):
    write_run("a", "srl", 3, 10, critic_lr=0.1)
    write_run("b", "srl", 4, 20, steps=[50], critic_lr=0.2)
    jaxgcrl("report grid")
    curves = list(csv.DictReader(Path("grid/curves.csv").read_text().splitlines()))
    columns = ("seed", "step", "critic_lr", "eval/episode_success", "finished")
    assert [" ".join(row[name] for name in columns) for row in curves] == [
        "3 50 0.1 10 True",
        "3 100 0.1 10 True",
        "4 50 0.2 20 False",
    ]
    assert "depth" not in curves[0]
    first, _ = csv.DictReader(Path("grid/report.csv").read_text().splitlines())
    assert (first["num_seeds"], first["seeds"]) == ("1", "3")


def test_a_users_text_stays_text_in_latex_and_the_metric_is_chosen(jaxgcrl):
    write_run("a", "srl", 0, 10, env=r"[a_b] & 5% \input{x}")
    jaxgcrl("report grid --metric exit_probability")
    row = r"{[}a\_b] \& 5\% \textbackslash{}input\{x\} & 0.50 \\"
    assert row in Path("grid/report.tex").read_text()
    assert "goal_occupancy" in jaxgcrl("report grid --metric goal_ocupancy", status=2).err


def test_no_character_is_drawn_as_a_box(jaxgcrl, recwarn):
    write_run("a", "srl", 0, 10, env="лабиринт_迷路_\U00013000")
    jaxgcrl("report grid")
    assert not [warning for warning in recwarn if "missing from" in str(warning.message)]


def test_every_table_has_the_mean_and_deviation_and_the_settings_that_differ(jaxgcrl):
    for seed, score in enumerate([0, 780, 800, 820]):
        write_run("a", "srl", seed, score, h_dim=32)
    write_run("b", "scaled_crl", 0, 1, h_dim=64)
    printed = jaxgcrl("report grid").out
    for text in (printed, *(Path(f"grid/report.{end}").read_text() for end in ("md", "html"))):
        assert re.search(r"790\.0 \[.*600\.0 ± 400\.3", text)
        assert "--h-dim (srl 32, scaled_crl 64)" in text
        assert "--depth" not in text
    assert next(csv.DictReader(Path("grid/report.csv").read_text().splitlines()))["goal_occupancy_mean"] == "600.0"


def test_a_score_can_be_the_mean_of_the_last_evaluations_and_of_any_logged_key(jaxgcrl):
    write_run("a", "srl", 0, 0, steps=(10, 50, 100))
    rewrite(
        "grid/a/0", episode_success=[90, 10, 20], episode_fuel=[0, -3, -6], blowups=[1, 2, 3], termination_rate=[0] * 3
    )
    whole = report(jaxgcrl, "--last 2 --metrics eval/episode_fuel")
    assert (whole["results"][0]["goal_occupancy"], whole["results"][0]["eval/episode_fuel"]) == (15, -4.5)
    assert "5 of the 256 scored episodes of a/0 became non-finite, and ended there." in whole["notes"]
    assert all("-4.5" in Path(f"grid/report.{end}").read_text() for end in ("md", "html", "csv"))
    assert "the mean of the last 2 evaluations" in Path("grid/report.tex").read_text()
    figure = next(plates(read_study(Path("grid"), Style()), Style(metrics=("eval/episode_fuel",)))).figure
    assert list(figure.axes[-1].lines[0].get_ydata()) == [0, -3, -6]
    assert figure.axes[-1].get_ylim()[0] < -6
    assert "'eval/episode_fuel'" in jaxgcrl("report grid --metrics fuel eval/episode_ful", status=2).err


def test_a_seed_without_a_score_is_left_out_of_the_estimate_and_the_test_and_is_named(jaxgcrl):
    for seed in range(3):
        write_run("a", "srl", seed, 60)
        write_run("b", "scaled_crl", seed, 50)
    rewrite("grid/a/1", episode_success_any=[None, None])
    whole = report(jaxgcrl)
    assert whole["results"][0]["success_rate_by_seed"] == [0.6, None, 0.6]
    # Of the ten orders of two seeds and three, two are this lopsided.
    assert [whole["comparisons"][0][f"success_rate{end}"] for end in ("", "_p_value")] == pytest.approx([1, 0.2])
    assert "(2 of 3 seeds)" in Path("grid/report.md").read_text()
    assert any("eval/episode_success_any: a/1" in note for note in whole["notes"])


def test_the_rank_test_takes_a_thousand_seeds_a_side():
    ours, theirs = np.arange(1000) + 25.5, np.arange(1000.0)
    probability = np.mean(ours[:, None] > theirs)
    z = (probability - 0.5) * 10**6 / np.sqrt(10**6 * 2001 / 12)
    assert probability_of_improvement(ours, theirs) == pytest.approx((probability, math.erfc(z / 2**0.5)), rel=1e-3)


def test_linked_runs_are_read_once_each(jaxgcrl):
    for seed in range(3):
        write_run("a", "srl", seed, 5)
    Path("grid/a/2").rename("elsewhere")
    for name, target in {"link": "elsewhere", "again": "elsewhere", "0": "grid/a/0", "loop": "grid"}.items():
        Path("grid", name).symlink_to(Path(target).absolute())
    whole = report(jaxgcrl)
    assert (whole["results"][0]["seeds"], whole["notes"]) == ([0, 1, 2], [])


def test_a_file_that_the_user_wrote_or_edited_is_never_overwritten(jaxgcrl):
    write_run("a", "srl", 0, 5)
    Path("grid/report.tex").write_text("mine")
    assert "report.new.tex" in jaxgcrl("report grid").err
    write_run("a", "srl", 1, 15)
    for name in ("report.md", "figures/steps.png"):
        Path("grid", name).write_text("mine")
    jaxgcrl("report grid")
    assert {Path("grid", name).read_text() for name in ("report.tex", "report.md", "figures/steps.png")} == {"mine"}
    assert all("10.0" in Path("grid", name).read_text() for name in ("report.new.tex", "report.new.md", "report.csv"))
    assert 'href="report.new.md"' in Path("grid/report.html").read_text()


def three_agents():
    for seed in range(5):
        for agent, score in (("srl", 50), ("risk.py:Risk", 52), ("scaled_crl", 10)):
            write_run(agent[:2], agent, seed, score + 2 * seed, env="envs.py:Cliff")


def test_every_other_agent_is_tested_against_the_baseline_that_is_named(jaxgcrl):
    three_agents()
    for name in ("srl", "SRL"):
        pairs = [(row["label"], row["baseline"]) for row in report(jaxgcrl, f"--baseline {name}")["comparisons"]]
        assert pairs == [("risk.py:Risk", "SRL"), ("scaled CRL", "SRL")]
    assert "unknown baseline 'ppo'" in jaxgcrl("report grid --baseline ppo", status=2).err


def test_the_latex_table_has_tasks_by_agents_one_statistic_and_the_best_in_bold(jaxgcrl):
    three_agents()
    labels = ["envs.py:Cliff=Cliff", "risk.py:Risk=Ours", "goal_occupancy=GO"]
    jaxgcrl("report grid --statistic mean --metric goal_occupancy --label", *labels)
    table = Path("grid/report.tex").read_text()
    assert r"GO & SRL & Ours & scaled CRL \\" in table
    assert r"Cliff & \textbf{54.0 $\pm$ 3.2} & \textbf{56.0 $\pm$ 3.2} & 14.0 $\pm$ 3.2 \\" in table
    assert "| Cliff | Ours |" in Path("grid/report.md").read_text()
    assert "Did you mean 'envs.py:Cliff'" in jaxgcrl("report grid --label envs.py:Clif=Cliff", status=2).err


def test_the_probability_of_arriving_by_a_deadline_is_known_for_every_evaluation(jaxgcrl):
    write_run("a", "srl", 0, 5, episode_length=30)
    for step, times in ((50, [9, 20, 30, 30]), (100, [3, 10, 11, 30])):
        RunFolder("grid/a/0").write_arrivals(step, Arrivals(np.array(times), np.array(times) < 30))
    (result,) = report(jaxgcrl, "--deadlines 10 30 31")["results"]
    assert [result[f"eval/arrival_within_{steps}"] for steps in (10, 30, 31)] == [0.5, 0.75, None]
    curves = csv.DictReader(Path("grid/curves.csv").read_text().splitlines())
    assert [row["eval/arrival_within_10"] for row in curves] == ["0.25", "0.5"]
