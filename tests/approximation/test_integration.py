import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import jaxpea as pea
from jaxpea.approximation.integration import LatinNodes, Trapezoid, TurnedAxes, TurnedGrid


def normal_moment(power):
    return 0 if power % 2 else math.prod(range(power - 1, 0, -2))


@pytest.mark.parametrize(
    ("rule", "degree"),
    [
        (pea.GaussHermite(3), 5),
        (pea.Monomial(3), 3),
        (pea.Monomial(5), 5),
        (pea.Sobol(32), 3),
        (Trapezoid(9), 3),
        (TurnedGrid(11, 4.2), 3),
        (TurnedAxes(), 3),
    ],
)
@given(n=st.integers(1, 4))
def test_rules_are_exact_up_to_their_degree(rule, degree, n):
    nodes, weights = rule.rule(n, 0)
    assert len(nodes) <= rule.count(n, 0)
    for powers in itertools.product(range(degree + 1), repeat=n):
        if sum(powers) <= degree:
            exact = math.prod(map(normal_moment, powers))
            assert weights @ np.prod(nodes**powers, axis=1) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("rule", [pea.GaussHermite(3), pea.Monomial(5)])
def test_uniform_shocks_get_legendre_nodes(rule):
    nodes, weights = rule.rule(1, 1)
    assert weights @ (nodes[:, 0] ** 2 * ndtr(nodes[:, 1]) ** 5) == pytest.approx(1 / 6)


def test_even_nodes_follow_a_kink_better_than_gauss_hermite():
    def worst(rule):
        x, w = rule.rule(1, 0)
        kinks = np.linspace(-2, 2, 101)
        exact = np.exp(-(kinks**2) / 2) / np.sqrt(2 * np.pi) - kinks * ndtr(-kinks)
        return np.abs(w @ np.maximum(x - kinks, 0) - exact).max()

    assert worst(Trapezoid(21)) < worst(pea.GaussHermite(21))


@pytest.mark.parametrize("shock", [0, 1])
def test_a_turned_grid_follows_a_kink_in_one_of_two_shocks(shock):
    kinks = np.linspace(-2, 2, 41)
    exact = np.exp(-(kinks**2) / 2) / np.sqrt(2 * np.pi) - kinks * ndtr(-kinks)
    plain, turned = (
        np.abs(w @ np.maximum(x[:, shock, None] - kinks, 0) - exact).mean()
        for x, w in (Trapezoid(11, 4.2).rule(2, 0), TurnedGrid(11, 4.2).rule(2, 0))
    )
    assert turned < plain / 10


def test_turned_axes_have_the_normal_fourth_moments_on_average():
    w = TurnedAxes().rule(5, 0)[1]
    squares = np.asarray(TurnedAxes().at_points((5, 0), np.arange(1000))) ** 2
    fourth = np.einsum("n,pni,pnj->ij", w, squares, squares) / 1000
    np.testing.assert_allclose(fourth, 1 + 2 * np.eye(5), rtol=0.1)


@given(st.integers(2, 6), st.integers(0, 2))
def test_latin_nodes_have_the_moments_of_each_shock_and_differ_by_point(normal, uniform):
    x = np.asarray(LatinNodes(32).at_points((normal, uniform), np.arange(200)))
    gaussian, flat = x[..., :normal], ndtr(x[..., normal:])
    covariances = np.einsum("pni,pnj->pij", gaussian, gaussian) / 32
    np.testing.assert_allclose(covariances - np.eye(normal), 0, atol=1e-12)
    np.testing.assert_allclose(np.mean(gaussian**4, axis=(0, 1)), 3, rtol=0.02)
    np.testing.assert_allclose(np.mean(flat**2, axis=1), 1 / 3, rtol=1e-3)
    # A kink in the sum of all shocks has a bias, which falls as the nodes grow, and some noise.
    for nodes, bias in (32, 0.025), (128, 0.007):
        x = np.asarray(LatinNodes(nodes).at_points((normal, uniform), np.arange(200)))
        kinks = np.abs(x[..., :normal].sum(axis=2)).mean(axis=1) / np.sqrt(2 * normal / np.pi)
        assert abs(kinks.mean() - 1) < bias and kinks.std() > 1e-3
