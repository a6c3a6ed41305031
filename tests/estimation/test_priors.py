import math
import pickle
from math import inf

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxpea.dynare.estimating import Estimated
from jaxpea.errors import InputError
from jaxpea.estimation.likelihood.priors import Prior, prior_of_row
from jaxpea.plot.posteriors import posterior_figure

# What priordens of Dynare 5.3 returns under Octave: the prior, a point, and its log density.
DYNARE = [
    (Prior("beta_pdf", 0.7, 0.1), 0.55, 0.235809100382),
    (Prior("beta", 0.2, 0.3, low=-1, high=2), 0.55, -0.416716704006),
    (Prior("gamma", 2, 0.5, low=1), 1.7, -0.116606856565),
    (Prior("gamma", 2, 0.5, high=3), 1.7, -0.268782951031),
    (Prior("normal", 1.5, 0.25, low=1, high=3), 1.2, -0.252644172085),
    (Prior("inv_gamma", 0.1, 2), 0.099, 1.55743343289),
    (Prior("inv_gamma1_pdf", 0.1, inf), 0.099, 1.55638052904),
    (Prior("inv_gamma", 0.5, 0.05), 0.495, 2.10457653641),
    (Prior("inv_gamma", 0.001, 10), 0.00099, 6.16155058589),
    (Prior("inv_gamma2", 0.1, 2), 0.07, 1.94529978242),
    (Prior("inv_gamma2", 0.1, inf), 0.07, 1.94403849624),
    (Prior("uniform", 1, 0.5), 0.9, -0.549306144334),
    (Prior("weibull", 1, 0.4), 0.8, -0.102522312227),
]


@pytest.mark.parametrize(("prior", "x", "expected"), DYNARE, ids=str)
def test_log_densities_are_dynares_and_vanish_outside_the_support(prior, x, expected):
    low, high = prior.support
    points = np.array([x, x + 1e-6 * x, x - 1e-6 * x, low - 1, high + 1, np.nan])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(prior.log_density)))(points)
    values, slopes = np.asarray(values), np.asarray(slopes)
    assert values[0] == pytest.approx(expected, abs=1e-6)
    assert slopes[0] == pytest.approx((values[1] - values[2]) / (2e-6 * x), rel=1e-5)
    assert (values[3:] == -inf).all() and (slopes[3:] == 0).all()
    assert eval(repr(prior)).support == prior.support


@pytest.mark.parametrize(
    "shape", ["beta", "gamma", "normal", "uniform", "inv_gamma", "inv_gamma2", "weibull"]
)
@given(low=st.floats(-2, 2), distance=st.floats(0.01, 10), variation=st.floats(0.02, 0.5))
def test_a_prior_integrates_to_one_and_has_its_stated_moments(shape, low, distance, variation):
    mean, std = low + distance, variation * distance
    ends = dict(beta=dict(low=low, high=low + 3 * distance), normal={}, uniform={})
    prior = Prior(shape, mean, std, **ends.get(shape, dict(low=low)))
    # Even in asinh, so that the grid reaches far into a heavy tail.
    t = np.linspace(*np.arcsinh(np.clip((np.array(prior.support) - mean) / std, -1e4, 1e4)), 4001)
    z = np.sinh(t) * (1 - 1e-10)
    mass = np.exp(np.asarray(prior.log_density(mean + std * z))) * std * np.cosh(t)
    moments = [integrate.simpson(mass * z**n, x=t) for n in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 1], atol=2e-4)


def test_a_cut_does_not_rescale_a_normal():
    prior = Prior("normal", 0, 2, low=1)
    assert float(prior.log_density(1.0)) == pytest.approx(stats.norm(0, 2).logpdf(1))


def test_priors_are_compared_by_content():
    prior = Prior("inv_gamma", 0.1, math.inf)
    assert {prior} == {Prior("INV_GAMMA1_PDF", 0.1, inf, low=0), pickle.loads(pickle.dumps(prior))}
    assert prior != Prior("inv_gamma2", 0.1, inf)
    assert repr(Prior("beta", 0.5, 0.2, high=2)) == "Prior('beta', 0.5, 0.2, high=2)"


@pytest.mark.parametrize(
    ("shape", "parameters", "message"),
    [
        ("betta_pdf", (0.5, 0.1), "Did you mean 'beta'"),
        ("beta_pdf", (0.5, 0.5), "below 0.5"),
        ("beta_pdf", (1.5, 0.1), r"within \(0, 1\)"),
        ("beta_pdf", (0.5, 0.1, 0, inf), "finite ends"),
        ("gamma_pdf", (1, inf), "finite standard deviation"),
        ("gamma_pdf", (1, 1, 2), r"within \(2, inf\)"),
        ("gamma_pdf", (1, 1, -inf), "finite lower end"),
        ("normal_pdf", (1, 0), "must be positive"),
        ("normal_pdf", (1,), "needs a mean and a standard deviation"),
        ("normal_pdf", ("1", 1), "must be a number"),
        ("uniform_pdf", (0.5, 0.1, 0, 1), "either"),
        ("uniform_pdf", (0.5, -0.1), "must be positive"),
        ("uniform_pdf", (None, None, 1, 0), "must be below"),
        ("weibull_pdf", (1, 1e-9), "Take a gamma"),
    ],
)
def test_an_impossible_prior_is_refused_by_name(shape, parameters, message):
    with pytest.raises(InputError, match=f"the prior of 'rho'.*{message}"):
        prior_of_row("rho", Estimated(None, None, None, shape, parameters))


@pytest.mark.parametrize("shape", ["beta", "gamma", "normal", "inv_gamma", "inv_gamma2", "weibull"])
def test_the_tails_that_are_cut_off_have_the_stated_probability(shape):
    prior = Prior(shape, 0.5, 0.1, low=None if shape == "normal" else 0.1)
    low, high = prior._without_tails(0.05)
    for ends, share in ((low - 1, low), 0.05), ((low, high), 0.9):
        x = np.linspace(*ends, 20_001)
        assert np.trapezoid(np.exp(prior.log_density(x)), x) == pytest.approx(share, abs=1e-5)


def test_a_row_gives_its_prior_without_its_bounds_or_its_jump_scale():
    row = Estimated(0.3, 0.1, 0.9, "uniform_pdf", (math.nan, None, 0, 2, 0.4))
    assert prior_of_row("a", row) == Prior("uniform", low=0, high=2)
    assert prior_of_row("a", Estimated(0.3, 0.1, 0.9, None, ())) is None


@pytest.mark.parametrize(("shape", "dynares"), [("inv_gamma_pdf", 2), ("weibull_pdf", 1)])
def test_a_shift_that_dynare_makes_otherwise_is_told(shape, dynares):
    with pytest.warns(UserWarning, match=f"Dynare 5.3 gives it the mean {dynares},"):
        prior = prior_of_row("a", Estimated(None, None, None, shape, (1.5, 0.4, 0.5)))
    assert prior.mean == dynares


def test_the_figure_shows_both_densities_and_the_mode():
    plt.switch_backend("agg")
    draws = dict(rho=np.random.default_rng(0).beta(30, 10, (4, 500)))
    ax = posterior_figure(draws, dict(rho=Prior("beta", 0.5, 0.05**0.5)), dict(rho=0.76), "rho")
    posterior, prior, mode = (line.get_xydata().T for line in ax.lines)
    plt.close(ax.figure)
    assert np.trapezoid(posterior[1], posterior[0]) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(prior[1], stats.beta(2, 2).pdf(prior[0]))
    assert (mode[0] == 0.76).all()
