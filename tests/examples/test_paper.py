"""The quick mode of each of the paper's experiments."""

import importlib
import subprocess
import sys

import pytest

import xkausal
from benchmarks.common import ROOT
from examples.paper import common

pytestmark = pytest.mark.peers


def run(name, output, figures=(), **options):
    importlib.import_module(f"examples.paper.{name}").main(output, quick=True, **options)
    assert {path.stem for path in output.glob("*.png")} == set(figures)
    assert all(5_000 < path.stat().st_size < 150_000 for path in output.glob("*.png"))


def table(path, n_keys=2):
    """The rows by their first cells, each as a mapping from the header, with numbers parsed."""

    def parsed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {tuple(row[:n_keys]): dict(zip(header, map(parsed, row), strict=True)) for row in rows}


def require_baselines():
    pytest.importorskip("tigramite")
    pytest.importorskip("lingam")


def test_rossler_joint_forecast_wins_on_the_quick_noise_driven_record(tmp_path):
    run("rossler", tmp_path, ["rossler_measure", "rossler_forecast", "rossler_dictionary"])
    row = table(tmp_path / "rossler_forecast.md")["Rössler, noise-driven", "default"]
    assert row["true: joint"] < 0.6 * row["true: marginal"]
    assert row["reverse: joint"] > 0.9 * row["reverse: marginal"]


def test_reaction_diffusion_cnn_finds_that_v_drives_u(tmp_path):
    run("reaction_diffusion", tmp_path, ["diffusion_measure"])
    row = table(tmp_path / "diffusion_seeds.md")["Reaction–diffusion, noise-driven", "default, CNN"]
    assert row["true found"] == row["seeds"] > row["reverse found"]


def test_enso_model_peaks_follow_the_regime_and_the_damping(tmp_path):
    run("enso_model", tmp_path, ["enso_bifurcation", "enso_regimes", "enso_damping"])
    regimes, dampings = (
        [row for (method, _), row in table(tmp_path / name).items() if method == "paper, MLP"]
        for name in ("enso_regimes.md", "enso_damping.md")
    )
    decaying, critical, growing = (row["second peak"] / row["first peak of Δ"] for row in regimes)
    assert decaying < 0.95 and critical == pytest.approx(1, abs=0.03) and growing > 1.05
    peaks = [row["first peak of Δ"] for row in dampings]
    assert len(peaks) > 1
    assert peaks == sorted(set(peaks), reverse=True)


def test_observed_enso_takes_other_names_and_reports_interpolation(simulated, tmp_path):
    simulated.rename(time="time_counter").to_netcdf(tmp_path / "own.nc")
    run("observed_enso", tmp_path, ["observed_timeline"], data=tmp_path / "own.nc", sst="sosstsst", ssh="sossheig")
    rows = table(tmp_path / "observed_timeline.md")
    assert "interpolates" in rows["paper, RFF", "SST"]["warnings"]
    assert rows["default", "SST"]["warnings"] == ""
    assert rows["default", "SST"]["median size of Δ"] > rows["default", "white noise"]["median size of Δ"]


def test_observed_enso_skips_absent_data_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.setenv("XKAUSAL_DATA", str(tmp_path))
    command = [sys.executable, "-m", "examples.paper.observed_enso", "--quick", "--output", str(tmp_path)]
    assert b"Skipping observed ENSO" in subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    assert not list(tmp_path.iterdir())


def test_direction_table_default_is_right_on_noise_driven_records(tmp_path):
    require_baselines()
    run("direction_table", tmp_path)
    for system in ("rossler", "diffusion"):
        rows = table(tmp_path / f"direction_{system}.md")
        assert {"PCMCI+", "VARLiNGAM"} <= {method for _, method in rows}
    assert rows["noise-driven", "default"]["verdict"] == "right"
    # The quick Rössler record holds five cycles, which is too few for any verdict.
    case = common.rossler_case("noise-driven", quick=False)
    true, reverse = case.both_ways(xkausal.permutation_test, "default", time_shifts=1, n_permutations=39)
    assert true.p_value <= 0.05 < reverse.p_value


def test_event_auroc_has_both_controls(tmp_path):
    require_baselines()
    run("event_auroc", tmp_path, ["auroc"])
    rows = {name: row for (name,), row in table(tmp_path / "auroc.md", 1).items()}
    assert {"PCMCI+", "VARLiNGAM", "cLSTM", "TSCI", "default", "control: noise as cause (default)"} <= set(rows)
    assert all(0 <= value <= 1 for row in rows.values() for value in list(row.values())[1:])
    assert len({row["Rössler, transient"] for row in rows.values()}) > len(rows) / 2
    assert rows["control: squared effect anomaly"]["Reaction–diffusion, transient"] > 0.95
