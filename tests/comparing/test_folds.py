import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

from pymc_circular.analysis.comparing.folds import read_folds
from pymc_circular.analysis.comparing.likelihood import Likelihood


def table_of(shape, missing=None, **coords):
    y = np.arange(np.prod(shape)).reshape(shape) % 2.0
    if missing is not None:
        y[missing] = np.nan
    with pm.Model(coords=coords) as model:
        pm.Normal("y", pm.Normal("mu"), observed=y, dims=tuple(coords) or None)
    return Likelihood(model, model.observed_RVs[0]).table


def held_out(folds, table):
    return [list(x.test) for x in read_folds(folds, table, None)]


DAYS = pd.to_datetime(["2024-03-02", "2024-03-01", "2024-03-02", "2024-03-05"])


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "b", "c"],
        ("b", "a", "b", "c"),
        np.array(["b", "a", "b", "c"]),
        [2.0, 1, 2, "c"],
        pd.Series(["b", "a", "b", "c"], index=[9, 3, 7, 1], dtype="string"),
        pd.Categorical(["b", "a", "b", "c"], categories=list("zcba")),
        pd.DataFrame({"fold": [2, 1, 2, 3]}, dtype="Int64"),
        DAYS,
        DAYS.values,
        list(DAYS.date),
        pd.Series(DAYS.tz_localize("Europe/Oslo")),
        pd.Series(DAYS.to_period("D")),
        [("b", 1), ("a", 1), ("b", 1), ("b", 2)],
        [([1, 3], [0, 2]), (range(2, 4), np.array([False, True, False, False])), ([0], {3})],
    ],
)
def test_folds_are_read_as_users_hold_them(labels):
    assert held_out(labels, table_of((4,))) == [[0, 2], [1], [3]]


def test_labels_and_indices_of_rows_cover_a_table_of_observations():
    for folds in (["a", "b"], [([1], [0]), ([0], [1])]):
        assert held_out(folds, table_of((2, 3))) == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    "index", [list("wxyz"), [7, 5, 9, 6], [2, 0, 3, 1], pd.date_range("2024", periods=4)]
)
def test_labels_are_aligned_by_their_index(index):
    table, labels = table_of((4,), row=index), pd.Series(list("aabb"), index).iloc[[2, 0, 3, 1]]
    for given in (labels, labels.to_frame(), labels.rename_axis("row").to_xarray()):
        assert held_out(given, table) == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("coords", "index", "message"),
    [
        ({}, [2, 0, 3, 1], "by index or by position"),
        ({"row": range(4)}, [2, 0, 3, 1], "by index or by position"),
        ({"row": list("wxyz")}, list("xwyy"), "repeats or lacks"),
    ],
)
def test_an_ambiguous_index_is_refused(coords, index, message):
    with pytest.raises(ValueError, match=message):
        held_out(pd.Series(list("aabb"), index), table_of((4,), **coords))


def test_labels_find_their_axis_of_a_square_table():
    table = table_of((2, 2), subject=["p", "q"], visit=["u", "v"])
    cells = pd.DataFrame([["a", "a"], ["b", "b"]], ["u", "v"], ["p", "q"])
    for given in (
        np.array([["a", "b"]]),
        xr.DataArray(["a", "b"], dims="visit"),
        pd.Series(["b", "a"], ["v", "u"]),
        cells,
        xr.DataArray(cells.to_numpy(), dims=["visit", "subject"]),
        cells.stack().rename_axis(["visit", "subject"]),
    ):
        assert held_out(given, table) == [[0, 2], [1, 3]]
    with pytest.raises(ValueError, match="either axis"):
        held_out(xr.DataArray(["a", "b"], dims="wave"), table)


@pytest.mark.filterwarnings("ignore:.*will be automatically imputed")
@pytest.mark.parametrize("folds", [list("aab"), [([2], [0, 1]), ([0, 1], [2])]])
def test_rows_stay_rows_after_imputation(folds):
    assert held_out(folds, table_of((3, 2), missing=(0, 1))) == [[0, 1, 2], [3, 4]]
    assert held_out(folds, table_of((3,), missing=0)) == [[0], [1]]


def test_a_splitter_gets_the_outcome_or_the_error_says_what_to_pass():
    splitters, table = pytest.importorskip("sklearn.model_selection"), table_of((12,))
    assert [table.values[x].sum() for x in held_out(splitters.StratifiedKFold(3), table)] == [2] * 3
    with pytest.raises(ValueError, match="pass each row's group as `folds`"):
        held_out(splitters.GroupKFold(3), table)
