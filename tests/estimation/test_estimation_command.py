"""A file's `estimation` command means what it means to Dynare. The answers are closed forms."""

import json

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.data.observation import Spell
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.estimation import log_likelihood
from jaxpea.estimation.likelihood.bayes import _priors
from jaxpea.estimation.likelihood.history import read_history
from jaxpea.estimation.likelihood.objective import log_density, read_objective
from jaxpea.estimation.likelihood.stored_mode import identity

MODEL = """var a u; varexo ea eu; parameters rho_a rho_u;
rho_a = 0.9; rho_u = 0.9;
model(linear); a = rho_a*a(-1) + ea; u = rho_u*u(-1) + eu; end;
shocks; var ea; stderr 1; var eu; stderr 1; end;
varobs a u;
"""
RHO = "estimated_params; rho_a, 0.5, -0.99, 0.99; end;\n"
COMMAND = "estimation(datafile=us, mh_replic=0{});\n"
PLAIN = COMMAND.format("")
NOISE = np.random.default_rng(0).normal(size=(2, 60))
A, U = (scipy.signal.lfilter([1], [1, -x], e) for x, e in zip((0.2, 0.9), NOISE, strict=True))
BOTH = np.stack([A, U], axis=1)


def exact(rho_a, rho_u, shocks=((1, 0), (0, 1)), rows=slice(None), first=None, stds=None):
    """`first` is the covariance of the first period, and `stds` are those of the later shocks."""
    data, motion = BOTH[rows], np.diag([rho_a, rho_u])
    first = scipy.linalg.solve_discrete_lyapunov(motion, shocks) if first is None else first
    news, stds = (
        data[1:] - data[:-1] @ motion,
        np.ones((len(data) - 1, 2)) if stds is None else stds,
    )
    later = stats.multivariate_normal.logpdf(news / stds, cov=shocks).sum() - np.log(stds).sum()
    return stats.multivariate_normal.logpdf(data[0], cov=first) + later


def peak(height):
    options = dict(bounds=(-0.99, 0.99), method="bounded", options=dict(xatol=1e-9))
    return scipy.optimize.minimize_scalar(lambda x: -height(x), **options).x


@pytest.fixture
def write(tmp_path):
    scipy.io.savemat(tmp_path / "us.mat", dict(a=A, u=U))

    def written(lines, model=MODEL):
        (tmp_path / "m.mod").write_text(model + lines)
        return tmp_path / "m.mod"

    return written


def searched(path, parameters=None, *, free=None, has_priors=False):
    """What a search would climb, and where it would start."""
    model = pea.load(path)
    priors = _priors(model, None) if has_priors else {}
    options = dict(starts=None, errors=None, seed=0, reading={}, options={})
    return read_objective(model, parameters, None, free=free, priors=priors, **options)


def height(path, *values, **options):
    return float(log_density(searched(path, **options)[0], np.array(values)))


def run(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_an_assignment_from_an_estimated_parameter_ran_once(write):
    path = write("rho_u = rho_a;\n" + RHO + PLAIN)
    report = run("estimate", path, "--particles", 0)
    assert report["parameters"]["rho_a"] == pytest.approx(peak(lambda x: exact(x, 0.9)), abs=1e-4)
    assert any("Held rho_u = 0.9" in note for note in report["notes"])
    assert pea.linearize(pea.load(path), dict(rho_a=0.3)).parameters["rho_u"] == 0.3


def test_a_start_does_not_flow_into_what_is_held_and_another_change_does(write):
    path = write("parameters k; k = 1; rho_u = k*sqrt(rho_a - 0.26);\n" + RHO + PLAIN)
    objective, freedom = searched(path, dict(rho_a=0.3, k=0.5))
    assert freedom.starts.tolist() == [[0.3]]
    # At 0.1 the assignment has no value.
    value, slope = jax.value_and_grad(log_density, 1)(objective, np.array([0.1]))
    assert value == pytest.approx(exact(0.1, 0.4))
    assert slope[0] == pytest.approx((exact(0.10001, 0.4) - exact(0.09999, 0.4)) / 2e-5, rel=1e-6)


def test_the_steady_states_own_code_runs_at_each_trial(write):
    block = "steady_state_model; rho_u = rho_a/3; a = 0; u = 0; end;\n"
    assert height(write(block + RHO + PLAIN), 0.6) == pytest.approx(exact(0.6, 0.2))
    branch = "steady;\nif rho_a > 0.8\nshocks; var eu = rho_u; end;\nend\n"
    held = exact(0.6, 0.2, np.diag([1, 0.3]))
    assert height(write(block + branch + RHO + PLAIN), 0.6) == pytest.approx(held)


def test_a_shock_that_is_written_in_an_estimated_parameter_follows_it(write):
    """Dynare refuses this."""
    lines = "parameters s; s = 1; shocks; var ea; stderr s; end; estimated_params; s, 1; end;"
    assert height(write(lines + PLAIN), 2.0) == pytest.approx(exact(0.9, 0.9, np.diag([4, 1])))


def test_a_shocks_steady_state_is_held_too(write):
    objective, _ = searched(write("initval; eu = rho_a/3; end;" + RHO + PLAIN))
    task = objective.solver.task(np.array([0.6]))
    np.testing.assert_allclose(compiled_economy(task.structure, task.settings).steady, [0, 3])


def test_without_a_command_a_search_keeps_the_flow(write):
    model = pea.load(write("rho_u = rho_a;\n" + RHO))
    assert model._before_search(["rho_a"], {})[1:] == (dict(rho_a=0.5), ())


@pytest.mark.parametrize(
    "solving",
    ["stoch_simul(order=1);", "[info, oo_, options_, M_] = stoch_simul(M_, options_, oo_, {});"],
)
def test_the_statements_before_the_command_have_run(write, solving):
    path = write(f"rho_u = 0.5;\n{solving}\nrho_u = 0.9; shocks; var eu = 4; end;\n" + RHO + PLAIN)
    right = exact(0.4, 0.9, np.diag([1, 4]))
    assert height(path, 0.4) == pytest.approx(right)
    assert run("smooth", path, "--set", "rho_a=0.4")["log_likelihood"] == pytest.approx(right)
    assert pea.solve(pea.load(path)).parameters["rho_u"] == 0.5


def test_a_value_that_needs_the_first_solution_stops_the_estimate_alone(write):
    path = write("stoch_simul;\nrho_u = oo_.var(1, 1);\n" + RHO + PLAIN)
    assert pea.linearize(pea.load(path)).parameters["rho_u"] == 0.9
    with pytest.raises(pea.InputError, match=r"m.mod:7"):
        searched(path)
    estimated = write("stoch_simul;\nrho_a = oo_.var(1, 1);\n" + RHO + PLAIN)
    assert height(estimated, 0.4) == pytest.approx(exact(0.4, 0.9))


def test_the_first_commands_sample_goes_with_its_bounds(write):
    later = "estimated_params_bounds; rho_a, 0.45, 0.99; end;" + COMMAND.format(", first_obs=31")
    objective, freedom = searched(path := write(RHO + COMMAND.format(", nobs=30") + later))
    assert (freedom.box.low[0], freedom.box.high[0]) == (-0.99, 0.99)
    np.testing.assert_array_equal(objective.history.values, BOTH[:30])
    assert "only the first to run is followed" in pea.load(path).notice


@pytest.mark.parametrize(
    ("stated", "covariance"),
    [
        ("var ea, eu = 0.5;", 0.5),
        ("corr ea, eu = 0.5;", 1.0),
        ("var ea = 0; corr ea, eu = 0.5;", 1.0),
    ],
)
def test_a_covariance_or_a_correlation_stays_as_it_was_stated(write, stated, covariance):
    path = write(f"shocks; {stated} end; estimated_params; stderr ea, 1.5, 0.6, 5; end;" + PLAIN)
    right = exact(0.9, 0.9, [[4, covariance], [covariance, 1]])
    assert height(path, 2.0) == pytest.approx(right)
    assert log_likelihood(pea.solve(pea.load(path), {"stderr.ea": 2})) == pytest.approx(right)


def test_a_covariance_of_measurement_errors_stays_too(write):
    lines = "shocks; var a = 1; var u = 1; var a, u = 0.5; end; estimated_params; stderr a, 1; end;"
    objective, _ = searched(write(lines + PLAIN))
    solution = pea.solve(pea.load(write(lines + PLAIN)))
    np.testing.assert_allclose(objective.space(solution, [2.0]).noise, [[4, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("before", "options", "start"),
    [
        ("", ", lik_init=4", "steady"),
        ("", ", kalman_algo=4", "diffuse"),
        ("unit_root_vars a;", "", "diffuse"),
        ("stoch_simul;\noptions_.lik_init = 2;\n", "", "wide"),
        ("options_.lik_init = 2;\n", ", lik_init=1", "stationary"),
    ],
)
def test_each_way_to_choose_the_filters_start(write, before, options, start):
    assert searched(write(before + RHO + COMMAND.format(options)))[0].history.start == start


def test_any_spells_reach_the_periods_that_they_name(write):
    model = pea.load(write(RHO + PLAIN))
    periods = st.integers(1, 70)

    @given(st.integers(1, 50), st.lists(st.tuples(periods, periods).map(sorted), min_size=1))
    def check(first, ranges):
        spells = [Spell("eu", *x, 2.0 + i, True) for i, x in enumerate(ranges)]
        file = model._observation._replace(first_obs=first, spells=tuple(spells))
        scales = read_history(model._structure, file, BOTH).shock_scales
        for period, row in enumerate(scales[1:], first + 1):
            sizes = [1, *(x.size for x in spells if x.first <= period <= x.last)]
            assert row.tolist() == [1, sizes[-1]]

    check()


@pytest.mark.parametrize(
    ("before", "options", "message"),
    [
        ("", ", lik_init=5", "`lik_init`: only 1, 2, 3 and 4"),
        ("", ", lik_init=2, diffuse_filter", "contradicts"),
        ("", ", dsge_var=0.8", "DSGE-VAR"),
        ("parameters dsge_prior_weight;", "", "DSGE-VAR"),
        ("", ", endogenous_prior", "`endogenous_prior`"),
        ("options_.endogenous_prior = 1;\n", "", "`endogenous_prior`"),
        ("", ", conditional_likelihood", "`conditional_likelihood`"),
        ("filter_initial_state; a(0) = 1; end;", "", "`filter_initial_state`"),
        ("moment_calibration; a, u, +; end;", "", "`moment_calibration`"),
        ("options_.Harvey_scale_factor = 1e4;\n", ", lik_init=2", "only 10"),
        ("", ", presampel=4", "unknown option 'presampel'. Did you mean 'presample'"),
        ("steady_state_model; rho_a = 0.3; end;", "", "would replace each of its estimates"),
        ("M_.H(1, 1) = 0.1;\n", "", "`M_.H`"),
        ("", ", prior_trunc=0.7", "`prior_trunc`"),
        ("", ", mode_file=gone", "'gone.mat' is not in"),
        ("", ", mode_file=us", "no vector `xparam1`"),
        (
            "heteroskedastic_shocks; var ea; periods 2:9; scales 2;"
            "var ea; periods 9; values 1; end;",
            ", heteroskedastic_filter",
            "both a scale and a value in period 9",
        ),
    ],
)
def test_what_changes_the_likelihood_and_is_not_followed_is_refused(
    write, before, options, message
):
    path = write(before + RHO + COMMAND.format(options))
    assert pea.linearize(pea.load(path)).determinate
    with pytest.raises(pea.InputError, match=message):
        searched(path)


def test_plain_estimate_finds_the_posteriors_mode_past_a_gammas_fourth_parameter(write):
    path = write("estimated_params; rho_a, 0.15, gamma_pdf, 0.4, 0.1, 0, 0.2; end;" + PLAIN)
    report = run("estimate", path, "--particles", 0)
    mode = peak(lambda x: exact(x, 0.9) + stats.gamma.logpdf(max(x, 1e-9), 16, scale=0.025))
    assert mode > 0.25 and report["mode"]["parameters"]["rho_a"] == pytest.approx(mode, abs=1e-4)
    assert not report["intervals"]


@pytest.mark.parametrize(
    ("lines", "called", "draws"),
    [
        ("estimated_params; rho_a, beta_pdf, 0.5, 0.2; end; estimation;", "posterior", None),
        (RHO + "estimation(mh_replic=2000);", "maximum_likelihood", None),
        (RHO + "method_of_moments(datafile=us);", "estimate", None),
        (RHO, "estimate", None),
    ],
)
def test_plain_estimate_takes_the_commands_method(write, monkeypatch, lines, called, draws):
    def stop(*_, **options):
        raise NotImplementedError(options.get("draws"))

    monkeypatch.setattr(pea if called == "estimate" else pea.estimation, called, stop, False)
    with pytest.raises(NotImplementedError, match=str(draws)):
        run("estimate", write(lines))


def test_a_bound_that_cannot_be_evaluated_is_not_passed_over(write):
    with pytest.raises(pea.InputError, match=r"m.mod:6:\d+: 'mine' is neither"):
        searched(write("estimated_params; rho_a, 0.5, 0, mine(1); end;" + PLAIN))


@pytest.mark.parametrize(
    ("shape", "kind", "low"),
    [("gamma", 1, 0.1), ("inv_gamma2", 2, 0), ("inv_gamma", 3, 0), ("beta", 4, 0.1)],
)
def test_a_prior_that_is_stated_by_its_mode_has_it(write, shape, kind, low):
    mean = f"mode_and_variance_to_mean(0.4, 0.1^2, {kind}, {low})"
    model = pea.load(write(f"estimated_params; rho_a, {shape}_pdf, {mean}, 0.1, {low}; end;"))
    assert jax.grad(_priors(model, None)["rho_a"].log_density)(0.4) == pytest.approx(0, abs=1e-7)


def test_a_search_starts_where_dynares_does(write):
    rows = "estimated_params; rho_a, 0.3, beta_pdf, 0.5, 0.2; rho_u, beta_pdf, 0.6, 0.2; end;"
    calibrated = "estimated_params_init(use_calibration); end;"
    assert searched(write(rows + PLAIN))[1].starts.tolist() == [[0.3, 0.6]]
    assert searched(write(rows + calibrated + PLAIN))[1].starts.tolist() == [[0.3, 0.9]]


def test_prior_trunc_bounds_the_search_at_the_priors_quantiles(write):
    rows = "estimated_params; rho_a, normal_pdf, 0.5, 0.1; end;"
    _, freedom = searched(write(rows + COMMAND.format(", prior_trunc=0.025")), has_priors=True)
    np.testing.assert_allclose(np.ravel(freedom.box), [0.304, 0.696], atol=1e-4)


@pytest.mark.parametrize("has_names", [True, False])
def test_a_mode_file_gives_the_start_and_the_values_to_smooth_at(write, tmp_path, has_names):
    rows = "estimated_params; rho_a, 0.5; corr eu, ea, 0; stderr eu, 1; end;"
    path = write("rho_u = rho_a;" + rows + COMMAND.format(", mode_compute=0, mode_file='m_mode'"))
    names = dict(parameter_names=np.array([["eu"], ["corr eu, ea"], ["rho_a"]], object))
    scipy.io.savemat(
        tmp_path / "m_mode.mat", dict(xparam1=[2, 0.25, 0.1]) | (names if has_names else {})
    )
    assert searched(path)[1].starts.tolist() == [[0.1, 0.25, 2]]
    right = exact(0.1, 0.9, [[1, 0.5], [0.5, 4]])
    assert run("smooth", path)["log_likelihood"] == pytest.approx(right)


def test_lik_init_2_starts_from_a_variance_of_ten(write):
    path = write(RHO + COMMAND.format(", lik_init=2"))
    assert height(path, 0.5) == pytest.approx(exact(0.5, 0.9, first=10 * np.eye(2)))


def test_heteroskedastic_shocks_count_periods_in_the_whole_data(write):
    block = """heteroskedastic_shocks; var ea; periods 5:20, 30; scales 5, (1/2);
    var eu; periods 58:70; values 0.3; end;"""
    stds = np.ones((61, 2))
    stds[5:21, 0], stds[30, 0], stds[58:, 1] = 5, 0.5, 0.3
    path = write(block + RHO + COMMAND.format(", first_obs=11, heteroskedastic_filter"))
    assert height(path, 0.5) == pytest.approx(exact(0.5, 0.9, rows=slice(10, 60), stds=stds[12:]))
    assert height(write(block + RHO + PLAIN), 0.5) == pytest.approx(exact(0.5, 0.9))


def test_a_solution_meets_the_files_own_data_at_the_commands_values(write):
    model = pea.load(write("rho_u = 0.5; stoch_simul; rho_u = 0.9;\n" + RHO + PLAIN))
    solution = pea.solve(model, dict(rho_a=0.4))
    assert log_likelihood(solution) == pytest.approx(exact(0.4, 0.9))
    assert pea.estimation.smooth(solution).log_likelihood == pytest.approx(exact(0.4, 0.9))
    assert log_likelihood(solution, BOTH) == pytest.approx(exact(0.4, 0.5))
    assert log_likelihood(pea.solve(model, dict(rho_u=0.5))) == pytest.approx(exact(0.9, 0.5))


def test_a_mode_file_that_lacks_a_parameter_is_only_a_start(write, tmp_path):
    rows = "estimated_params; rho_a, 0.5; rho_u, 0.6; end;"
    saved = dict(xparam1=[0.1, 7], parameter_names=np.array([["rho_u"], ["other"]], object))
    scipy.io.savemat(tmp_path / "old.mat", saved)
    path = write(rows + COMMAND.format(", mode_file='old.mat'"))
    assert searched(path)[1].starts.tolist() == [[0.5, 0.1]]
    with pytest.raises(pea.InputError, match="has no value of rho_a"):
        searched(write(rows + COMMAND.format(", mode_file=old, mode_compute=0")))


def test_a_stored_posterior_knows_the_options_that_change_its_density(write):
    rows = "estimated_params; rho_a, beta_pdf, 0.5, 0.2; end;"
    block = "heteroskedastic_shocks; var ea; periods 5; scales {}; end;"
    files = [rows + COMMAND.format(x) for x in ("", ", lik_init=2", ", lik_init=4")]
    files += [block.format(x) + rows + COMMAND.format(", heteroskedastic_filter") for x in (2, 3)]
    assert len({str(identity(searched(write(x), has_priors=True)[0])) for x in files}) == 5
