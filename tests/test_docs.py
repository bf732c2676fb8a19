"""The manual says what the code does, and the code has the layout that the manual says."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_reference_is_up_to_date():
    reference = runpy.run_path(str(ROOT / "experiments" / "reference.py"))
    assert reference["PAGE"].read_text() == reference["page"](), "run python experiments/reference.py"


def test_each_package_imports_only_from_those_above_it():
    order = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "contributing.md").read_text())
    files = list((ROOT / "jaxgcrl_srl").glob("*/*.py"))
    assert set(order) == {file.parent.name for file in files}
    for file in files:
        imports = (node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom))
        used = {(node.module or node.names[0].name).split(".")[0] for node in imports if node.level == 2}
        assert not used & set(order[order.index(file.parent.name) :]), file


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/training.md", "docs/own-agents.md"])
def test_the_python_examples_run(page):
    assert blocks(page, "python")
    for code in blocks(page, "python"):
        Path("example.py").write_text(code.replace('preset="cpu"', 'preset="smoke"'))
        runpy.run_path("example.py")


@pytest.mark.slow
def test_the_tutorial_runs_word_for_word():
    script = f'PATH="{Path(sys.executable).parent}:$PATH"\n' + "".join(blocks("docs/tutorial.md", "sh"))
    result = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert Path("runs/first/render/episodes.gif").exists()
    assert Path("grid/figures/steps.pdf").exists()
