import pytest
import xarray as xr

NINO = {"cause_region": "nino3", "effect_region": "nino4"}


@pytest.mark.parametrize(("observable", "shifts"), [("auto", None), ("mlp", None), ("cnn", 1)])
def test_the_main_job(enso, observable, shifts):
    ds = enso.rename(sst="sosstsst", ssh="sossheig")
    result = ds.kausal.causal_measure(cause="sosstsst", effect="sossheig", observable=observable, time_shifts=shifts)
    assert result.notnull().all()
    assert result.time_shift.values.ravel().tolist() == ([shifts] if shifts else list(range(1, 13)))
    assert (result / result.marginal_error).sel(time_shift=1) > 0.01


def test_eastern_sst_drives_western_ssh_and_not_when_reversed(enso):
    test = enso.kausal.permutation_test("sst", "ssh", time_shifts=[1, 3], **NINO)
    assert ((test.causal_measure > 0) & (test.p_value <= 0.05)).all()
    backwards = enso.sst.copy(data=enso.sst.values[::-1])
    assert (enso.ssh.kausal.permutation_test(backwards, time_shifts=[1, 3], **NINO).p_value > 0.05).all()


@pytest.mark.parametrize(("cause", "effect"), [("WWV", "Nino34"), ("Nino34", "IOB")])
def test_known_links_between_climate_modes(data, cause, effect):
    indices = xr.load_dataset(data / "oras5_indices.nc")
    assert (indices.kausal.permutation_test(cause, effect, time_shifts=[3, 6]).p_value <= 0.05).all()


def test_different_grids_and_periods(data):
    with (
        xr.open_dataset(data / "ersstv5_tropical_pacific.nc") as sst,
        xr.open_dataset(data / "godas_ssh_equatorial.nc") as ssh,
    ):
        test = ssh.sshg.kausal.permutation_test(sst.sst, time_shifts=3, n_permutations=39, **NINO)
    assert (test.attrs["period"], test.attrs["cause_cells"], test.attrs["effect_cells"]) == (
        "1980-01 to 2020-12",
        155,
        1500,
    )
    assert test.p_value <= 0.05


def test_a_reanalysis_ensemble(data):
    members = xr.load_dataset(data / "oras5_scaled_5member.nc")
    test = members.kausal.permutation_test(
        "sohtc300", "sosstsst", member_dim="member", effect_region="nino34", time_shifts=3, n_permutations=39
    )
    assert (test.n_samples.item(), test.attrs["surrogate"]) == (5 * 476, "shift")
    assert test.p_value <= 0.05


@pytest.mark.parametrize("shifts", [None, [1, 2, 3]])
def test_the_default_graph_has_the_recharge_oscillator_and_the_indian_ocean(data, shifts):
    links = (
        xr.load_dataset(data / "oras5_indices.nc").kausal.causal_graph(time_shifts=shifts).kausal.to_networkx().edges
    )
    assert [links[pair]["sign"] for pair in (("WWV", "Nino34"), ("Nino34", "WWV"), ("Nino34", "IOB"))] == [1, -1, 1]
