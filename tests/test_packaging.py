import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MAIN_JOB = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "networkx", "pooch", "distributed"]))
import xkausal
ds = xkausal.datasets.simulated_enso(n_years=20)
print(xkausal.__file__, ds.kausal.causal_measure(cause="sosstsst", effect="sossheig").size)
"""


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_outside_the_checkout_without_extras(tmp_path, route):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "xkausal", source / "xkausal", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for step in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m test"):
            run("git", *step.split(), cwd=source)
        requirement = f"git+{source.as_uri()}"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        requirement,
    )
    printed = run(sys.executable, "-c", MAIN_JOB, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
    assert printed.split() == [str(site / "xkausal" / "__init__.py"), "12"]
    assert (site / "xkausal" / "py.typed").exists()
