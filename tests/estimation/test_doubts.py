"""Data that do not suit the model, forecasts in the data's units, and weights on draws."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.estimation.likelihood.history import read_history
from jaxpea.estimation.likelihood.reweighting import reweighted
from jaxpea.estimation.likelihood.sampling import Draws

FILE = """var y x; varexo e; parameters rho; rho = {rho};
model(linear); y = rho*y(-1) + e; x = 2*y; end;
shocks; var e; stderr 0.4; end;
varobs y;
{more}
"""


def load(tmp_path, rho=0.5, more=""):
    (tmp_path / "ar.mod").write_text(FILE.format(rho=rho, more=more))
    return pea.load(tmp_path / "ar.mod")


def autoregression(rho, periods=100, seed=0):
    y, shocks = np.zeros(1000 + periods), np.random.default_rng(seed).normal(0, 0.4, 1000 + periods)
    for t in range(1, len(y)):
        y[t] = rho * y[t - 1] + shocks[t]
    return y[-periods:]


def test_data_that_were_not_demeaned_are_named_even_where_the_estimate_hides_it(tmp_path):
    data = dict(y=5 + autoregression(0.5))
    with pytest.warns(pea.AccuracyWarning, match=rf"'y' \({data['y'].mean():.3g} against 0\)"):
        pea.estimation.smooth(pea.solve(load(tmp_path, rho=0.996)), data)


@pytest.mark.parametrize(("rho", "level"), [(0.98, 0), (1, 500)])
def test_a_persistent_series_or_a_unit_root_is_no_wrong_mean(tmp_path, rho, level):
    solution = pea.solve(load(tmp_path, rho))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pea.AccuracyWarning)
        for seed in range(10):
            y = level + autoregression(rho, seed=seed)
            smoothed = pea.estimation.smooth(solution, dict(y=y))
            np.testing.assert_allclose(smoothed.variables["y"], y, atol=1e-8)


def test_states_beyond_the_fitted_points_are_named_by_their_period():
    solution = pea.solve(pea.models.growth())
    y = np.array(solution.simulate(12)["y"])
    y[7] *= 1.8
    with pytest.warns(pea.AccuracyWarning, match="smoothed states lie beyond .* in period 8,"):
        pea.estimation.smooth(solution, dict(y=y))


def test_a_forecast_regains_the_mean_and_the_trend_of_the_data(tmp_path):
    time = np.arange(1, 43)
    y = 7 + 0.1 * time[:40] + autoregression(0.5, 40)
    more = "observation_trends; y(0.1); end; estimation(prefilter=1, mode_compute=0);"
    smoothed = pea.estimation.smooth(pea.solve(load(tmp_path, more=more)), dict(y=y))
    forecast = smoothed.forecast(2, runs=20_000)
    line = y.mean() + 0.1 * (time - 20.5)
    cycle = (y[-1] - line[39]) * 0.5 ** np.arange(1, 3)
    np.testing.assert_allclose(forecast.mean["y"], line[40:] + cycle, atol=0.01)
    np.testing.assert_allclose(forecast.data.mean["y"], line[40:] + cycle, atol=0.01)
    np.testing.assert_allclose(forecast.mean["x"], 2 * cycle, atol=0.02)


MODEL = pea.Model(
    lambda p, now, lag, shock, E: [now.y - shock.e, now.c - shock.u],
    steady_state=dict(y=0.0, c=0.0),
    shocks=dict(e=pea.Normal(), u=pea.Normal()),
)


def read(data):
    return read_history(MODEL._structure, MODEL._observation, data)


@given(st.integers(0, 5), st.integers(6, 9), st.booleans())
def test_series_in_a_dict_keep_their_dates(later, length, as_timestamps):
    dates = pd.period_range("1990Q1", periods=later + 9, freq="Q")
    dates = dates.to_timestamp() if as_timestamps else dates
    y, c = np.arange(length) + 0.5, np.arange(9) - 20.0
    values = read(dict(y=pd.Series(y, dates[:length]), c=pd.Series(c, dates[later:]))).values
    np.testing.assert_array_equal(values[:, 0], np.r_[y, np.full(later + 9 - length, np.nan)])
    np.testing.assert_array_equal(values[:, 1], np.r_[np.full(later, np.nan), c])


def test_series_that_share_no_date_are_refused():
    quarters = pd.period_range("1990Q1", periods=8, freq="Q")
    starts, ends = (pd.Series(1.0, quarters.to_timestamp(how=x)) for x in ("start", "end"))
    with pytest.raises(pea.InputError, match="share no date: 'y' starts at 1990-01-01"):
        read(dict(y=starts, c=ends))


@given(st.sampled_from([2, 4, 12]), st.integers(0, 11), st.integers(24, 60))
def test_a_year_that_repeats_for_its_parts_leaves_the_rows_in_order(parts, first, count):
    y = np.sin(np.arange(count))
    history = read(dict(year=1990 + (first + np.arange(count)) // parts, y=y))
    np.testing.assert_array_equal(history.values[:, 0], y)


@pytest.mark.parametrize(
    ("years", "message"),
    [
        (np.delete(np.repeat(range(1990, 1996), 4), 9), "row 9, .* with 4 rows each"),
        (np.repeat([1990, 1991, 1993, 1994], 4), "row 9, .* must follow each other"),
        (np.r_[1990:2000, 1999:2005], "row 11, .* A period stands twice"),
    ],
)
def test_a_missing_quarter_or_year_and_a_double_year_are_named(years, message):
    with pytest.raises(pea.InputError, match=message):
        read(dict(year=years, y=np.cos(years)))


def test_weights_take_normal_draws_to_their_product_with_a_noisy_gap():
    """N(0, I) times exp(3 + x/2 - |x|²/8) is N((0.4, 0), 0.8 I), with a known integral."""
    values, none = np.random.default_rng(0).normal(size=(4, 2000, 2)), np.zeros((4, 2000))
    draws = Draws(("x", "y"), values, none, none, none, none, 0, 1.0, 0, {}, {}, -10.0, 0.0, 0.0)

    def gap(x, seed):
        return 3 + x[0] / 2 - x @ x / 8 + np.random.default_rng(seed).normal(-0.02, 0.2)

    found = reweighted(draws, gap)
    np.testing.assert_allclose(found.values.mean(axis=(0, 1)), [0.4, 0], atol=0.08)
    np.testing.assert_allclose(found.values.var(axis=(0, 1)), 0.8, atol=0.08)
    exact = -10 + 3 + np.log(0.8) + 0.1
    assert abs(found.log_marginal_density - exact) < 3 * found.log_marginal_error < 0.15


def test_a_stored_run_whose_prior_was_corrected_is_read_and_not_extended(tmp_path):
    """Format 1 cut the gamma prior at 0.2, which Dynare does not."""
    folder = shutil.copytree(Path(__file__).with_name("corrected_posterior"), tmp_path / "work")
    model, options = pea.load(folder / "cut_prior.mod"), dict(chains=2, warmup=20)
    stored = np.load(folder / "run/chains.npz")["moves.values"].reshape(2, -1)[:, 21:]
    before = {x: x.read_bytes() for x in (folder / "run").iterdir()}
    with pytest.warns(pea.AccuracyWarning) as warned:
        read = pea.estimation.posterior(model, store=folder / "run", draws=12, **options)
    assert any("has since been corrected" in str(x.message) for x in warned)
    np.testing.assert_array_equal(read.draws["rho_a"], stored)
    with pytest.warns(pea.AccuracyWarning), pytest.raises(pea.InputError, match="not extended"):
        pea.estimation.posterior(model, store=folder / "run", draws=20, **options)
    with pytest.raises(pea.InputError, match=r"another run, which differs in values: rho_u"):
        pea.estimation.posterior(model, dict(rho_u=0.8), store=folder / "run", draws=12, **options)
    assert before == {x: x.read_bytes() for x in (folder / "run").iterdir()}
