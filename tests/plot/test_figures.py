import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from economies import ROOT, approx

import jaxpea as pea
from jaxpea.estimation.moments.result import Estimate

STEADY_CAPITAL = (0.36 / (1 / 0.99 - 1 + 0.025)) ** (1 / 0.64)
FLOOR = 0.975 * 0.025 * STEADY_CAPITAL


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_xydata().T


def shaded(ax, x):
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]
    return np.any([(low - 1e-12 <= x) & (x <= high + 1e-12) for low, high in spans], axis=0)


def test_a_policy_is_shaded_exactly_where_investment_is_at_its_floor(irreversible):
    output, investment = pea.plot.policy(irreversible, ["y", "i"])
    assert (output.get_title(), output.get_xlabel()) == ("output", "log productivity, last period")
    z, y = line(output, "global solution")
    assert y == approx(np.exp(0.95 * z) * STEADY_CAPITAL**0.36)
    assert line(output, "first order")[1] == approx((1 + 0.95 * z) * STEADY_CAPITAL**0.36)
    at_floor = line(investment, "global solution")[1] < FLOOR + 1e-9
    assert 0 < at_floor.mean() < 1 and (shaded(investment, z) == at_floor).all()


def test_a_simulation_is_shaded_at_the_floor_and_its_twin_has_the_same_shocks(irreversible):
    z, investment = pea.plot.simulation(irreversible, ["z", "i"], first_order=True, seed=3)
    assert line(z, "first order") == pytest.approx(line(z, "global solution"))
    time, path = line(investment, "global solution")
    assert (shaded(investment, time) == (path < FLOOR + 1e-9)).all()


def test_a_density_and_its_stem_add_up_to_one(irreversible):
    z, investment = pea.plot.distribution(irreversible, ["z", "i"])
    x, density = line(z, "global solution")
    assert np.sqrt(density @ x**2 * (x[1] - x[0])) == approx(0.01 / (1 - 0.95**2) ** 0.5, rel=0.05)
    x, density = line(investment, "global solution")
    (mark,) = investment.texts
    assert mark.xy[0] == approx(FLOOR)
    assert density.sum() * (x[1] - x[0]) + float(mark.get_text()[:-1]) / 100 == approx(1, abs=0.006)


def test_responses_are_in_percent_unless_the_steady_state_is_zero(growth):
    z, output = pea.plot.irf(growth, ["z", "y"], value=-2.0, percent=True)
    assert (z.get_ylabel(), output.get_ylabel()) == ("change", "% of steady state")
    for label in ("global solution", "first order"):
        assert line(z, label)[1] == approx(-0.02 * 0.95 ** np.arange(40))
    assert line(output, "global solution")[1, 0] == approx(100 * np.expm1(-0.02))
    assert line(output, "first order")[1, 0] == approx(-2)


def test_errors_and_iterations_are_those_of_the_report(growth):
    (ax,), report = pea.plot.accuracy(growth, against="z"), growth.accuracy()
    z, errors = ax.lines[0].get_xydata().T
    assert (z == report.states["z"]).all() and errors.max() == approx(report.log10_max)
    steps, changes = pea.plot.convergence(growth).lines[0].get_xydata().T
    assert steps[-1] == growth.iterations and changes[-1] < 1e-3 * changes[0]


def test_an_array_has_a_line_for_each_entry_on_the_axes_that_were_given():
    paths, (_, axes) = dict(c=np.arange(5.0), k=np.arange(15.0).reshape(5, 3)), plt.subplots(2)
    assert list(pea.plot.simulation(paths, ["k", "k[2]"], ax=axes)) == list(axes)
    assert line(axes[0], "entry 1")[1].tolist() == [1, 4, 7, 10, 13]
    assert axes[1].lines[0].get_ydata().tolist() == [2, 5, 8, 11, 14]


def test_a_heat_map_puts_each_value_in_its_cell_and_crosses_out_a_failure():
    a, b = (x.ravel() for x in np.meshgrid([3.0, 1.0, 2.0], [10.0, 20.0]))
    table = pd.DataFrame(dict(a=a, b=b, converged=a * b != 60, product=a * b))
    ax = pea.plot.sweep(table, "product")
    assert ax.collections[0].get_array().tolist() == [[10, 20, 30], [20, 40, None]]
    assert line(ax, "not solved").tolist() == [[3], [20]]
    ax = pea.plot.sweep(table, "product", against="b")
    assert ax.lines[0].get_ydata().tolist() == [20, 30] and "mean over a" in ax.get_title()


def test_the_fit_of_an_estimate_is_in_standard_errors():
    fields = dict.fromkeys(Estimate.__dataclass_fields__, np.zeros((), int))
    fields |= dict(data_moments=dict(a=1.0, b=2.0), model_moments=dict(a=1.5, b=1.0))
    fields |= dict(moment_errors=dict(a=0.25, b=2.0), periods=50, notes=())
    dots = pea.plot.fit(Estimate(**fields)).lines[-1]
    assert dots.get_xdata().tolist() == [2, -0.5]


def test_learning_bands_are_quantiles_of_the_runs():
    model = pea.load(ROOT / "tests" / "learning" / "forward.mod")
    result = pea.learn(model, runs=16, periods=2000, thin=100)
    distance, constant, _ = pea.plot.learning(result, band=1)
    assert line(distance, "median run")[1] == approx(np.median(result.distance, axis=0))
    assert distance.collections[0].get_paths()[0].vertices[:, 1].min() == result.distance.min()
    assert line(constant, "fixed point")[1, 0] == approx(1 / 0.7)
    assert result.to_pandas()["last distance"].tolist() == result.distance[:, -1].tolist()


@pytest.mark.parametrize(
    ("text", "title"),
    [
        ("from $5 to $10", r"from \$5 to \$10"),
        (r"$\nonsense{x}$ a_b", r"\$\nonsense{x}\$ a_b"),
        (r"rate $\pi_t$ in US$" + "\\", r"rate $\pi_t$ in US\$" + "\\"),
    ],
)
def test_any_text_can_be_drawn(text, title):
    ax = pea.plot.simulation(dict(x=np.arange(3)), "x", labels=dict(x=text), label=text)
    ax.figure.draw_without_rendering()
    assert ax.get_title() == title


def test_tex_names_are_used_if_they_can_be_set():
    model = pea.models.growth()
    model.tex, model.auxiliary = dict(c=r"\hat c", k=r"\nonsense"), ("z", "y", "i")
    titles = [ax.get_title() for ax in pea.plot.irf(pea.linearize(model))]
    assert titles == [r"consumption, $\hat c$", "capital"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s: pea.plot.policy(s, "cc"), "Did you mean 'c'"),
        (lambda s: pea.plot.policy(s, against="c"), "unknown state or shock"),
        (lambda s: pea.plot.policy(s, against="k", between=(2, 1)), "must be .low, high"),
        (lambda s: pea.plot.policy(s, states={"k": [1, 2]}), "one value each"),
        (lambda s: pea.plot.irf(s, "e"), "Write shock='e'"),
        (lambda s: pea.plot.irf(s, ax=plt.gca()), "5 panels"),
        (lambda s: pea.plot.distribution(pea.models.growth()), "not of a Model"),
        (lambda s: pea.plot.policy(jax.tree.map(lambda x: np.stack([x, x]), s)), "a batch"),
        (lambda s: jax.eval_shape(pea.plot.policy, s), "inside jit"),
        (lambda s: pea.plot.irf(pea.solve(pea.models.growth(rho=1.1), throw=False)), "No stable"),
        (pea.plot.sweep, "pea.sweep returns"),
    ],
)
def test_bad_input_names_its_cause(growth, draw, message):
    with pytest.raises(pea.InputError, match=message):
        draw(growth)
