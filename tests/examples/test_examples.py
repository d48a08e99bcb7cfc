import sys

import pytest
import xarray as xr

from benchmarks import cases
from benchmarks.common import ROOT
from examples import climate_modes, enso, model_evaluation, pacific_map, pacific_patterns, sea_level_study


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(example, *arguments):
        monkeypatch.setattr(sys, "argv", ["example", *map(str, arguments), "--output", str(tmp_path / "figure.png")])
        example.main()
        assert (tmp_path / "figure.png").stat().st_size > 10_000
        return capsys.readouterr().out

    return run


def test_the_demo(run):
    printed = run(enso, "--permutations", 9)
    assert "Simulated data" in printed
    assert "sossheig (nino4) -> sosstsst (nino3)" in printed
    # Each drives the other, so at a shift of 1 both beat all nine surrogates.
    assert [line.split()[3] for line in printed.splitlines() if line.startswith("1 ")] == ["0.1", "0.1"]


def test_the_demo_on_a_users_store(run, simulated, tmp_path, capsys):
    simulated.rename(sosstsst="sst").to_zarr(tmp_path / "mine.zarr", zarr_format=2)
    assert "sst (nino3) -> sossheig" in run(enso, tmp_path / "mine.zarr", "--cause", "sst", "--permutations", 3)
    with pytest.raises(SystemExit):
        run(enso, tmp_path / "mine.zarr")
    assert "Unknown variable 'sosstsst'" in capsys.readouterr().err


def test_the_demo_outside_the_pacific(run, linked, tmp_path):
    linked.to_netcdf(tmp_path / "mine.nc")
    names = "--cause cause --effect effect --cause-region all --effect-region all --permutations 3"
    assert "cause (all) -> effect (all)" in run(enso, tmp_path / "mine.nc", *names.split())


def test_the_map(run, simulated, tmp_path):
    thin = simulated.rename(sosstsst="sst", sossheig="ssh").isel(lat=slice(None, None, 2), lon=slice(None, None, 2))
    thin.to_netcdf(tmp_path / "thin.nc")
    n_found, _, n_cells, *_ = run(pacific_map, tmp_path / "thin.nc").split()
    assert int(n_cells) == thin.ssh[0].count()
    # Sea level follows the oscillator near the equator, and is weather elsewhere.
    assert 15 < int(n_found) < 0.7 * int(n_cells)


def test_both_pairs_of_the_readmes_figure_pass(run, data):
    printed = run(pacific_patterns, data / "enso_sst_ssh_2deg.nc").splitlines()
    passes = {link: float(p) <= 0.05 for link, p in (line.split(": p = ") for line in printed)}
    assert passes == {"ssh -> sst": True, "sst -> ssh": True}


def test_the_graph(run, rng, tmp_path):
    volume = cases.unit_red(rng)
    modes = cases.monthly(WWV=volume, Nino34=cases.driven(rng, 0.5, 0.8 * volume), IOB=cases.unit_red(rng))
    modes.squeeze().to_netcdf(tmp_path / "three.nc")
    links = [line.split(":")[0] for line in run(climate_modes, tmp_path / "three.nc").splitlines()]
    assert links == ["WWV -> Nino34"]


@pytest.mark.filterwarnings("ignore:The link within one time step")
def test_the_model_evaluation(run, rng, tmp_path):
    def pair(gain):
        heat = cases.unit_red(rng)
        return cases.monthly(Hm=heat, Nino34=cases.driven(rng, 0.5, gain * heat)).squeeze()

    xr.concat([pair(-0.8), pair(0.8)], "model").assign_coords(model=["reversed", "right"]).to_netcdf(
        tmp_path / "models.nc"
    )
    pair(0.8).rename(Hm="WWV").to_netcdf(tmp_path / "observed.nc")
    best, worst = run(model_evaluation, tmp_path / "models.nc", tmp_path / "observed.nc").splitlines()[2:]
    assert (best.split()[0], worst.split()[0]) == ("right", "reversed")


def test_the_worked_study_gives_the_manuals_sentence(run, data):
    printed = run(sea_level_study, data / "enso_sst_ssh_2deg.nc", data / "tables" / "iera5_u10m_160-180E_5--5N_n.dat")
    assert printed == (ROOT / "docs" / "figures" / "sea_level_study.txt").read_text(encoding="utf-8")
