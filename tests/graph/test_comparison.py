import numpy as np
import pytest
import xarray as xr

import xkausal


def graph(*links, nodes="abc"):
    """From (cause, effect, shift, sign), where a cause of two letters is a same-step link with no direction."""
    q = xr.DataArray(np.ones((3, 3, 3)), {"cause": list(nodes), "effect": list(nodes), "time_shift": [0, 1, 2]})
    q = q.where(q.cause != q.effect)
    result = xr.Dataset({"q_value": q, "sign": 0 * q, "oriented": q < 0})
    for cause, effect, shift, sign in links:
        for first, second in [(cause[0], effect), *[(effect, cause[0])] * (shift == 0)]:
            for name, value in (("q_value", 0.01), ("sign", sign)):
                result[name].loc[first, second, shift] = value
        result["oriented"].loc[cause[0], effect, shift] = len(cause) == 1
    return result


REFERENCE = graph(("a", "b", 1, 1), ("b", "c", 2, -1), ("a", "c", 0, 1), ("bb", "c", 0, 1))


@pytest.mark.parametrize(
    ("links", "options", "expected"),
    [
        ([("a", "b", 1, 1), ("b", "c", 2, 1), ("c", "a", 1, 1)], {}, (1 / 3, 1 / 4, 2 / 7, 3)),
        ([("a", "b", 2, 1)], {}, (0, 0, 0, 1)),
        ([("a", "b", 2, 1), ("a", "c", 1, 1)], {"shift_tolerance": 1}, (1 / 2, 1 / 4, 1 / 3, 2)),
        ([("aa", "c", 0, 1), ("c", "b", 0, 1)], {}, (1, 1 / 2, 2 / 3, 2)),
        ([("c", "a", 0, 1), ("bb", "c", 0, 1)], {}, (1 / 2, 1 / 4, 1 / 3, 2)),
        ([], {}, (np.nan, 0, 0, 0)),
    ],
)
def test_scores_are_those_counted_by_hand(links, options, expected):
    scores = xkausal.compare_graphs(graph(*links, nodes="cab"), REFERENCE, **options)
    np.testing.assert_allclose([scores[name] for name in ("precision", "recall", "f1", "n_links")], expected)


def test_graphs_come_as_a_dict_a_list_or_a_dimension(tmp_path):
    both = [REFERENCE, graph(("a", "b", 1, 1))]
    named = xkausal.compare_graphs(dict(zip("xy", both, strict=True)), REFERENCE)
    assert named.f1.to_series().to_dict() == {"x": 1, "y": 0.4}
    assert xkausal.compare_graphs(both, REFERENCE).f1.values.tolist() == [1, 0.4]
    assert xkausal.compare_graphs(xr.concat(both, "model"), REFERENCE).f1.dims == ("model",)
    named.to_netcdf(tmp_path / "scores.nc")
    ax = xr.load_dataset(tmp_path / "scores.nc").kausal.plot()
    assert [
        (label.get_text(), bar.get_width()) for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    ] == [("y", 0.4), ("x", 1)]


def test_graphs_of_other_things_are_refused():
    daily, monthly = (
        REFERENCE.assign_coords(time_shift=REFERENCE.time_shift.assign_attrs(step_size=1, step_unit=unit))
        for unit in ("day", "month")
    )
    for graphs, message in (
        ({"m": graph(nodes="abd")}, r"graphs\['m'\] has the cause labels"),
        (REFERENCE.sel(time_shift=[1]), "time_shift labels"),
        (daily, "steps of 1 day"),
        ([REFERENCE.q_value], "must be a result of causal_graph"),
        ([], "is empty"),
    ):
        with pytest.raises(ValueError, match=message):
            xkausal.compare_graphs(graphs, monthly)
