"""The manual says what the code does, and the code has the layout that the manual says."""

import ast
import importlib
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, configured

from jaxgcrl_srl import load_policy
from jaxgcrl_srl.cli.flags import parse

# On one worker, so that each finds what the last one compiled.
shares_programs = pytest.mark.xdist_group("examples")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_tables_of_results_and_presets_are_up_to_date():
    pages = runpy.run_path(str(ROOT / "experiments" / "tables.py"))["pages"]()
    assert [page.name for page, text in pages.items() if page.read_text() != text] == [], "run experiments/tables.py"


def test_each_package_imports_only_from_those_above_it():
    order = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "contributing.md").read_text())
    files = list((ROOT / "jaxgcrl_srl").glob("*/*.py"))
    assert set(order) == {file.parent.name for file in files}
    for file in files:
        imports = (node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom))
        used = {(node.module or node.names[0].name).split(".")[0] for node in imports if node.level == 2}
        assert not used & set(order[order.index(file.parent.name) :]), file


@pytest.mark.slow
@shares_programs
@pytest.mark.parametrize("page", ["README.md", "docs/training.md", "docs/own-agents.md"])
def test_the_python_examples_run(page):
    assert blocks(page, "python")
    for code in blocks(page, "python"):
        Path("example.py").write_text(code.replace('preset="cpu"', 'preset="smoke"'))
        runpy.run_path("example.py")


@pytest.mark.slow
@shares_programs
def test_the_recipes_run_and_an_exported_policy_needs_no_brax():
    *recipes, player = blocks("docs/using-a-run.md", "python")[2:]
    for code in recipes:
        exec(code, {})
    assert b"eval/episode_success" in next(Path("boards/second").iterdir()).read_bytes()
    player += "import sys; assert 'brax' not in sys.modules; np.save('actions', actions)"
    subprocess.run([sys.executable, "-c", player], check=True)
    np.testing.assert_allclose(np.load("actions.npy"), load_policy("runs/first").chunk([4, 4, 0, 0, 4, 8]), atol=1e-6)


def test_the_examples_of_using_a_run_work_on_a_stored_one():
    names = {"observations": np.zeros((3, 4)), "state": [0, 0], "goal": [1, 1]}
    for code in blocks("docs/using-a-run.md", "python")[:2]:
        exec(re.sub(r'"runs/\w+"', repr(str(ROOT / "tests" / "stored_runs" / "format_1")), code), names)
    assert (names["actions"].shape, names["chunks"].shape) == ((3, 2), (3, 1, 2))


def commands(page, pattern):
    return re.findall(rf"{pattern} (.*)", "".join(blocks(page, "sh")).replace("\\\n", ""))


# The tutorial runs word for word, below.
PAGES = [
    str(page.relative_to(ROOT))
    for page in (*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md")), ROOT / "experiments/results/README.md")
    if commands(page, "(?:jaxgcrl|python)") and page.name != "tutorial.md"
]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_command_has_valid_settings(page, jaxgcrl):
    for folder in ("examples", "experiments"):
        Path(folder).symlink_to(ROOT / folder)
    Path("my.txt").write_text("#####\n#R.G#\n#####\n")
    Path("puck.py").write_text(blocks("docs/own-environments.md", "python")[0])
    for verb, flags in commands(page, r"jaxgcrl (\w+)"):
        words = shlex.split(flags, comments=True)
        if verb == "compare":
            assert "steps in all" in jaxgcrl("compare --dry-run", *(word for word in words if word != "--estimate")).out
        elif verb in ("eval", "render", "report"):
            parse(getattr(importlib.import_module(f"jaxgcrl_srl.cli.{verb}"), verb.title()), words, verb)
        else:
            assert configured(words + ["--agent", verb] * (verb not in ("train", "doctor"))).run.total_env_steps
    for script, rest in re.findall(r"python (\S+/\S+) ?(\w*)", "".join(blocks(page, "sh"))):
        assert (ROOT / script).exists()
        if names := {"experiments/cpu.py": "STUDIES", "experiments/paper.py": "EXPERIMENTS"}.get(script):
            assert rest in runpy.run_path(str(ROOT / script))[names]


@pytest.mark.slow
@shares_programs
def test_the_tutorial_runs_word_for_word():
    script = f'PATH="{Path(sys.executable).parent}:$PATH"\n' + "".join(blocks("docs/tutorial.md", "sh"))
    result = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert Path("runs/first/render/episodes.gif").exists()
    assert Path("grid/figures/steps.pdf").exists()
