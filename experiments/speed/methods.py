"""The error and the warm time of each method on `growth`, as a table and a figure."""

import functools
import shutil

import euler
import numpy as np
from matplotlib.figure import Figure
from speed import dolo_runs, dynare_peer, timing

import jaxpea as pea

METHODS = {
    "degree 2": dict(psi=pea.Polynomial(2)),
    "default (degree 4)": {},
    "degree 5": dict(psi=pea.Polynomial(5)),
    "bounded polynomial": dict(psi=pea.BoundedPolynomial()),
    "spline": dict(psi=pea.Spline()),
    "network": dict(psi=pea.Network()),
    "Anderson": dict(iteration=pea.Anderson()),
    "Marcet's algorithm": dict(
        psi=pea.Polynomial(1),
        points=pea.Simulation(periods=10_000, burn_in=0, jitter=0),
        integration=pea.RealisedDraw(),
        iteration=pea.Damped(0.5, tolerance=1e-7),
    ),
    "den Haan's grid": dict(
        psi=pea.Chebyshev(4),
        points=pea.Grid({"k": (30.4, 45.6), "z": (-0.1, 0.1)}),
        iteration=pea.Damped(1.0),
    ),
}


def run(arguments):
    model, rows = pea.models.growth(), {}
    k, z = euler.fresh_states(pea.solve(model))
    score = functools.partial(euler.errors, k=k, z=z)
    timing.header("method", "warm time", "errors")

    def add(name, seconds, errors):
        rows[name] = seconds, errors.mean()
        timing.row(name, timing.shown(seconds), euler.summary(errors))

    for name, options in METHODS.items():
        solve = timing.quiet_solve(model, **options)
        add(name, timing.warm(solve, 0.5), score(euler.rule_of(solve())))
    add("dolo, 50×50", *dolo_runs.warm(arguments.dolo, "growth", 50, 3, score))
    if shutil.which("octave"):
        whole, seconds, rule = dynare_peer.third_order(arguments.dynare)
        add("Dynare, third order", seconds, score(rule))
        print(f"\nDynare's whole process takes {timing.shown(whole)}.")
    draw(rows).savefig(arguments.figure, dpi=130)


def draw(rows):
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    points = {name: (1000 * seconds, np.log10(error)) for name, (seconds, error) in rows.items()}
    for name, point in points.items():
        axes.plot(*point, "oC0" if name in METHODS else "sC1")
        # A label goes on the side away from the nearest other point.
        nearest = min(
            (other for other in points.values() if other != point),
            key=lambda other, x=point: np.hypot(np.log(other[0] / x[0]), other[1] - x[1]),
        )
        offset = dict(xytext=(0, 6 if nearest[1] < point[1] else -13), textcoords="offset points")
        axes.annotate(name, point, ha="center", fontsize=8, **offset)
    axes.set(xscale="log", xlabel="warm time (ms)", ylabel="log10 mean Euler error")
    axes.set_title("The growth model: jaxpea (circles) and its peers (squares)", fontsize=11)
    axes.margins(0.1)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
