"""Every Python block in the README and the manual runs. Sphinx executes the gallery and the notebooks."""

import re
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xkausal

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.M | re.S)


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


def test_no_python_block_escapes_the_run():
    fences = [len(re.findall(r"```+\s*py", page.read_text(encoding="utf-8"), flags=re.I)) for page in PAGES]
    assert [len(blocks(page, "python")) for page in PAGES] == fences
    assert fences[0]


def test_shell_blocks_hold_only_commands_that_are_tested():
    """The installs are in test_packaging.py, and the script behind `make demo` in examples/."""
    commands = [
        line.split("#")[0].split() for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()
    ]
    assert commands
    for command in commands:
        if command[0] == "make":
            subprocess.run(["make", "--dry-run", *command[1:]], cwd=ROOT, check=True, capture_output=True)
        else:
            assert command[:2] == ["pip", "install"]


def test_each_table_stands_once_on_the_page_of_evidence():
    pattern = r"^```\{include\} tables/(\S+)$"
    found = [(page.name, name) for page in PAGES for name in re.findall(pattern, page.read_text("utf-8"), flags=re.M)]
    assert sorted(found) == sorted(("evidence.md", table.name) for table in (ROOT / "docs" / "tables").glob("*.md"))


@pytest.mark.parametrize("module", ["", "plot", "datasets", "systems", "koopman", "observables", "regressors"])
def test_each_public_name_has_a_page(module):
    listed = set(re.findall(r"^   (\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), flags=re.M))
    owner = getattr(xkausal, module) if module else xkausal
    assert {name for name in owner.__all__ if callable(getattr(owner, name))} <= listed
