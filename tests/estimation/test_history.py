import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.estimation.likelihood.history import read_history
from jaxpea.estimation.observables import named_series

NAN = np.nan
MODEL = pea.Model(
    lambda p, now, lag, shock, E: [now.y - 0.5 * lag.y - shock.e, now.c - now.y, now.k - now.y],
    steady_state=dict(y=0.0, c=0.0, k=np.zeros(2)),
    shocks=dict(e=pea.Normal()),
)


def read(data, **options):
    return read_history(MODEL._structure, MODEL._observation, data, **options)


def written(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return tmp_path / "data.csv"


@given(
    st.lists(st.none() | st.floats(-1e6, 1e6), min_size=8, max_size=12),
    st.sets(st.integers(1, 6), max_size=2),
    st.randoms(use_true_random=False),
)
def test_each_value_returns_to_its_quarter_however_the_rows_are_shuffled(cells, skipped, random):
    quarters = [f"{1999 + i // 4}Q{i % 4 + 1}" for i in range(len(cells))]
    rows = [i for i in range(len(cells)) if i not in skipped]
    random.shuffle(rows)
    history = read({"date": [quarters[i] for i in rows], "y": [cells[i] for i in rows]})
    expected = [NAN if x is None or i in skipped else x for i, x in enumerate(cells)]
    np.testing.assert_array_equal(history.values[:, 0], expected)
    assert history.dates == tuple(quarters)
    assert ("The dates skip" in " ".join(history.notes)) == bool(skipped)


YEARS = np.arange(1996, 2020)
QUARTERS = pd.period_range("1996Q1", periods=24, freq="Q")
INDEXES = {
    "named range": (pd.RangeIndex(1996, 2020, name="year"), "1996"),
    "range": (pd.RangeIndex(1996, 2020), "1996"),
    "years": (pd.Index(YEARS.tolist()), "1996"),
    "years by another name": (pd.Index(YEARS, name="t"), "1996"),
    "quarters": (QUARTERS, "1996Q1"),
    "ends of quarters": (QUARTERS.to_timestamp(how="end").normalize(), "1996-03-31"),
    "counted periods": (pd.RangeIndex(50, 74, name="period"), "50"),
    "two levels": (pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter]), "1996Q1"),
    "named levels": (
        pd.MultiIndex.from_arrays([QUARTERS.quarter, QUARTERS.year], names=["quarter", "year"]),
        "1996Q1",
    ),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_orders_a_frame_that_is_stored_newest_first(kind):
    index, first = INDEXES[kind]
    y = np.arange(24.0) ** 2
    frame = pd.DataFrame({"y": y}, index)[::-1]
    np.testing.assert_array_equal(named_series(frame, None, ["y"], {}).data["y"], y)
    history = read(frame.drop(index[5]))
    np.testing.assert_array_equal(history.values[:, 0], np.where(y == 25, NAN, y))
    assert history.dates[0] == first


def test_an_index_that_only_numbers_the_rows_is_not_time():
    frame = pd.DataFrame({"y": [1.0, 2, 3]})[::-1]
    assert read(frame).values[:, 0].tolist() == [3, 2, 1]


def test_growth_is_positive_from_a_path_a_frame_by_years_and_nullable_columns(tmp_path):
    frame = pd.DataFrame({"year": YEARS, "y": np.exp(0.02 * np.arange(24))})[::-1]
    path = written(tmp_path, frame.to_csv(index=False))
    nullable = frame.assign(y=frame.y.where(frame.year < 2019)).convert_dtypes()
    for data in (path, pd.read_csv(path, index_col="year"), nullable):
        observed = named_series(data, None, ["y"], {})
        np.testing.assert_allclose(np.diff(np.log(observed.data["y"])), 0.02)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "string", object])
def test_missing_values_of_pandas_stay_in_place(dtype):
    frame = pd.DataFrame({"y": pd.array([pd.NA, 1, None, 3, pd.NA], dtype), "c": pd.NA})
    history = read(frame)
    np.testing.assert_array_equal(history.values.T, [[NAN, 1, NAN, 3, NAN], [NAN] * 5])
    assert "There is no value of c." in history.notes


def test_masked_values_are_missing():
    masked = np.ma.masked_equal([1.0, -99, 3], -99)
    for data in (masked, {"y": masked}):
        np.testing.assert_array_equal(read(data, observables="y").values[:, 0], [1, NAN, 3])


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ("y,c\n,\n1,2\n,\n3,4\n,\n\n", [NAN, 1, NAN, 3]),
        ("y,c\n  \n1,2\n\n3,4\nNaN,NaN\n", [1, 3, NAN]),
        ("y\n1\n2\n\n3\n\n", [1, 2, NAN, 3]),
        ("y\n\n1\n\n2\n\n3\n", [1, 2, 3]),
        ("year,y\n1990,\n1991,1\n,\n1992,2\n1993,\nSource: none,\n", [NAN, 1, 2, NAN]),
        ("year,quarter,y\n1990,4,1\n1991,1,2\n", [1, 2]),
        ("y\n7\n", [7]),
    ],
)
def test_a_files_empty_periods_are_told_from_its_spacing(tmp_path, text, y):
    np.testing.assert_array_equal(read(written(tmp_path, text)).values[:, 0], y)


def test_a_difference_loses_the_first_period_and_both_neighbours_of_a_gap():
    data = {"y": np.exp([1, 2, NAN, 4, 7]), "c": np.arange(5.0)}
    history = read(data, transform={"y": "log, diff"})
    np.testing.assert_allclose(history.values.T, [[1, NAN, NAN, 3], [1, 2, 3, 4]])
    traced = jax.jit(lambda data: read(data, transform={"y": "log, diff"}).values)(data)
    np.testing.assert_allclose(traced, history.values)
    assert history.dates == ("2", "3", "4", "5")


def test_an_entry_of_an_array_variable_is_found_in_a_batch_of_simulations():
    k = jnp.arange(12.0).reshape(2, 3, 2)
    values = jax.jit(jax.vmap(lambda k: read({"k": k}, observables=["k[1]"]).values))(k)
    np.testing.assert_array_equal(values, k[..., 1:])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (None, {}, "There are no data"),
        ({"y": [1.0, 2]}, dict(transform="hp"), "HP filter, which reads later periods"),
        ({"y": [1.0, 2]}, dict(transform="x(1)"), "leads are not supported"),
        ({"y": [1.0]}, dict(transform="diff"), "1 periods, and the transform's lags take 1"),
        ({"y": [1.0, 2]}, dict(presample=2), "leaves none of the 2 periods"),
        ({"y": [1, NAN, 3, -1, 5]}, dict(transform="log, diff"), "row 4, column 'y': a log needs"),
        ({"year": [1990, 1991, 1991], "y": [1, 2, 3]}, {}, "row 3.*A period stands twice"),
        ({"date": ["1990-01", "1990-04", "1990-07", "1990-11"], "y": [1] * 4}, {}, "frequency"),
    ],
)
def test_what_has_no_likelihood_is_refused_with_its_cause(data, options, message):
    with pytest.raises(pea.InputError, match=message):
        read(data, **options)


def test_a_formula_without_a_stored_value_is_named_by_its_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in (["c", "y"], [1, 2], [3, 4], [5, "=A4*2"]):
        book.active.append(row)
    book.save(path := tmp_path / "data.xlsx")
    with pytest.raises(pea.InputError, match=r"cell B4 holds the formula =A4\*2 but not its value"):
        read(path)
    assert read(path, observables="c").values[:, 0].tolist() == [1, 3, 5]
