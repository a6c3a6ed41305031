"""What a .mod file says about its data, against the formulas of Dynare 5.3."""

import pickle
import sys

import jax
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.signal

import jaxpea as pea
from jaxpea.estimation.likelihood.history import read_history
from jaxpea.estimation.observables import observe

MODEL = """var y c; varexo e; parameters rho g; rho = 0.5; g = 0.1;
model; y = 1 - rho + rho*y(-1) + e; c = 2*y; end;
initval; y = 1; c = 2; end; shocks; var e; stderr 0.01; end; varobs y c;
"""
Y = 1 + np.arange(40.0) ** 2 / 100
DATA = {"y": Y, "c": 2 * Y}
BOTH = np.stack([Y, 2 * Y], axis=1)


@pytest.fixture
def load(tmp_path):
    def loaded(lines, model=MODEL):
        (tmp_path / "m.mod").write_text(model + lines)
        return pea.load(tmp_path / "m.mod")

    return loaded


def history(model, data=None, **options):
    return read_history(model._structure, model._observation, data, **options)


def save_csv(folder):
    rows = [f"{1990 + i // 4}Q{i % 4 + 1},{y},{2 * y}" for i, y in enumerate(Y)]
    (folder / "us.csv").write_text("\n".join([",y,c", *rows]))


def save_mat(folder):
    scipy.io.savemat(folder / "us.mat", {"y": Y[:, None], "c": 2 * Y, "note": "US", "T": 40})


def save_m(folder):
    (folder / "data").mkdir()
    np.savetxt(folder / "data" / "raw.dat", BOTH)
    (folder / "data" / "us.m").write_text(
        'load data/raw.dat; sample = "all";\nif sample == "early"\ny = 0;\nelse\n'
        "y = demean(raw(:,1)) + mean(raw(:,1)); c = raw(:,2)';\nend\n"
    )


def save_xlsx(folder):
    book = openpyxl.Workbook()
    book.active.append(["y", "c"])
    sheet = book.create_sheet("US")
    for row in [["y", "y", "c"], *([0, y, 2 * y] for y in Y), [0, "mean", "mean"]]:
        sheet.append(row)
    book.save(folder / "us.xlsx")


@pytest.mark.parametrize(
    ("save", "command"),
    [
        (save_csv, "method_of_moments(datafile='us.csv', first_obs=3, nobs=30);"),
        (save_csv, "data(file='us.csv', first_obs=1990Q3, last_obs=1997Q4); estimation;"),
        (save_mat, "stoch_simul; estimation(datafile=us, first_obs=3, nobs=[28:30]) y;"),
        (save_m, "options_.nobs = 30;\ncalib_smoother(datafile='data/us', first_obs=3);"),
        (
            save_xlsx,
            "estimation(datafile=us.xlsx, xls_sheet=US, xls_range=B1:C41, first_obs=3,nobs=30);",
        ),
    ],
)
def test_each_kind_of_datafile_gives_the_periods_that_the_file_chooses(
    load, tmp_path, save, command
):
    model = load(command)
    with pytest.raises(pea.InputError, match=r"m.mod:\d: the datafile '.*' is not in"):
        history(model)
    save(tmp_path)
    np.testing.assert_allclose(history(model).values, BOTH[2:32])
    assert "Did not follow" not in model.notice


def test_the_files_sample_also_applies_to_other_data_and_says_so(load):
    model = load("estimation(datafile=none, first_obs=11, nobs=28, presample=4);")
    found = history(model, DATA)
    np.testing.assert_array_equal(found.values, BOTH[10:38])
    assert found.presample == 4 and "first_obs=11, nobs=28 (m.mod:4)" in found.notes[0]
    assert history(model, DATA, presample=0).presample == 0
    np.testing.assert_array_equal(
        observe(model, DATA, None, None, None, None, []).data["y"], Y[14:38]
    )
    with pytest.raises(pea.InputError, match=r"have 30 periods, and first_obs=11, .* need 38"):
        history(model, BOTH[:30])


def test_logs_are_taken_once_and_means_are_of_the_chosen_periods(load):
    levels = load("estimation(datafile=us, first_obs=3, loglinear, prefilter=1);")
    logs = load("estimation(datafile=us, first_obs=3, loglinear, logdata, prefilter=1);")
    gappy = np.where(Y[9] == BOTH, np.nan, BOTH)
    expected = np.log(gappy[2:]) - np.nanmean(np.log(gappy[2:]), axis=0)
    first = history(levels, gappy)
    for found in (first, history(levels, gappy, transform="log"), history(logs, np.log(gappy))):
        np.testing.assert_allclose(found.values, expected, atol=1e-14)
        assert found.demeaned and found.formulas == first.formulas
    assert [x.op for x in first.formulas] == ["log", "log"]


def test_a_trend_counts_periods_from_first_obs_and_follows_the_parameters(load):
    trends = "observation_trends; c (2*g^2); end; estimation(first_obs=5, nobs=6, prefilter={});"
    model, p = load(trends.format(0)), {"g": 3.0}
    time = np.arange(5, 13)
    found = history(model, DATA)
    np.testing.assert_allclose(found.trends(p, extra=2).T, [0 * time, 18 * time])
    assert jax.jit(jax.grad(lambda p: found.trends(p)[0, 1]))(p)["g"] == 4 * 3 * 5
    later = history(model, DATA, transform={"y": "diff"})
    np.testing.assert_allclose(later.trends(p)[:, 1], 18 * time[1:6])
    growth = history(model, {"d": Y}, observables="d", columns={"100*diff(c - y) + 1": "d"})
    np.testing.assert_allclose(growth.trends(p), 1800)
    demeaned = history(load(trends.format(1)), DATA)
    np.testing.assert_allclose(demeaned.trends(p, extra=2)[:, 1], 18 * (time - 7.5))
    with pytest.raises(pea.InputError, match="'c' is not linear in 'c'"):
        history(model, DATA, transform="log")
    again = load(trends.format(0))._labels
    assert pickle.loads(pickle.dumps(model._labels)) == again and hash(model._labels) == hash(again)


def test_measurement_errors_come_with_their_correlation(load):
    model = load(
        "shocks; var y; stderr 0.5; var y, c = 0.25; end; estimated_params; stderr c, 2; end;"
    )
    assert model._observation.errors == (("y", 0.5), ("c", 2.0))
    assert model._observation.error_correlations == (("y", "c", 0.25),)


@pytest.mark.parametrize("before", ["", "stoch_simul;"])
def test_options_that_are_followed_or_have_no_bearing_leave_no_notice(load, before):
    followed = "datafile=us, nobs=9, presample=1, prefilter=1, loglinear, lik_init=2, mh_drop=0.2"
    model = load(f"{before} estimation({followed}, mode_check, optim=('MaxIter', 9));")
    assert model.notice.count(".") == 1 and model.notice.startswith("Used the values")


def test_faults_stop_the_reading_of_data_and_not_the_loading(load, tmp_path):
    with pytest.raises(pea.InputError, match=r"m.mod:4:\d+: `first_obs` must be at least 1"):
        history(load("estimation(first_obs=0);"), DATA)
    model = load("estimation(datafile=us);")
    (tmp_path / "us.m").write_text("y = [1 2 3];\nc = xlsread('us');\n")
    with pytest.raises(pea.InputError, match=r"us.m:2:1: 'xlsread' .* The data depend on it"):
        history(model)
    (tmp_path / "us.xls").write_bytes(b"\xd0\xcf\x11\xe0")
    with pytest.raises(pea.InputError, match=r"could be us.m, us.xls"):
        history(model)
    (tmp_path / "us.m").unlink()
    with pytest.raises(pea.InputError, match=r"Save it as .xlsx or .csv"):
        history(model)


def test_moments_that_the_options_contradict_are_refused(load):
    model = load("observation_trends; y (g); end; estimation(prefilter=1);")
    with pytest.raises(pea.InputError, match="depends on the means of the data"):
        pea.estimate(model, data=DATA, free="rho", moments=["std(y)", "std(log(y))"])
    with pytest.raises(pea.InputError, match="need simulated moments"):
        pea.estimate(model, data=DATA, free="rho", quadrature=True)


GROWTH = """var c k z dy; varexo e; parameters alpha beta rho g; alpha = 0.3; beta = 0.95;
model;
1/c = beta/c(+1)*alpha*exp(z(+1))*k^(alpha-1);
c + k = exp(z)*k(-1)^alpha;
z = rho*z(-1) + e;
dy = 100*log((c+k)/(c(-1)+k(-1)));
end;
initval; c = 0.4; k = 0.17; end;
varobs dy;
"""


def test_moments_are_those_of_the_files_sample_and_follow_its_trend(load, tmp_path, monkeypatch):
    """With full depreciation, log output is an AR(2) with the roots alpha and rho."""
    shocks = np.random.default_rng(0).normal(size=1001) * np.repeat([0.06, 0.02], [390, 611])
    output = scipy.signal.lfilter([1], np.convolve([1, -0.3], [1, -0.7]), shocks)
    growth = 100 * np.diff(output) + 0.001 * np.arange(1, 1001)
    np.savetxt(tmp_path / "us.csv", growth, header="dy", comments="")
    model = load(
        "estimated_params; rho, 0.5; stderr e, 0.01; g, 0; end; observation_trends; dy (g); end;"
        "estimation(datafile='us.csv', first_obs=401, nobs=600);",
        GROWTH,
    )
    # The search itself takes half a minute to trace, so this reads the gaps that it would close.
    problems = []

    def stop(problem, *_):
        problems.append(problem)
        raise InterruptedError

    module = sys.modules["jaxpea.estimation.moments.estimate"]
    monkeypatch.setattr(module, "search_by_plan", stop)
    with pytest.raises(InterruptedError):
        pea.estimate(model, psi=pea.Polynomial(1))
    (problem,) = problems
    assert problem.names == ("mean(dy)", "std(dy)", "autocorr(dy)") and len(problem.terms) == 600
    gaps = module._gaps(problem, np.array([0.7, 0.02, 0.001]))
    assert (np.abs(gaps) < [0.02, 0.15, 0.1]).all()
