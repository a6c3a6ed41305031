"""Tables 1 to 5, Figures 1 to 3 and the third-order case of Berardi and Duffy (2012).

python experiments/berardi_duffy.py [--out DIR] [--only PART ...]

Published numbers stand in brackets. The paper's gain is 1/t and its starting moment matrix is not
stated. Here it is the identity and counts as one observation. The part `moments` varies that.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import berardi_duffy_published as paper
import jax
import numpy as np
from berardi_duffy_model import model

import jaxpea as pea
from jaxpea.learning import (
    DecreasingGain,
    MinimalState,
    Outcome,
    ProjectionFacility,
    RecursiveLeastSquares,
    e_stability,
)

jax.config.update("jax_enable_x64", True)

RUNS, PERIODS = 100, 100_000
IN_LOGS = RecursiveLeastSquares(logs=True)
AGENTS = {
    "with constants": MinimalState(),
    "no constants": MinimalState(constants=False),
    "k, z known": MinimalState(known_laws=True),
    "nonlinear": pea.Polynomial(2),
    "third order": pea.Polynomial(3),
}


def learn(agents, parameters=(), *, experience=1, moments=1.0, offset=0.1, **options):
    options = dict(runs=RUNS, periods=PERIODS, thin=1000) | options
    gain, psi = DecreasingGain(experience=experience), AGENTS[agents]
    return pea.learn(
        model,
        dict(parameters),
        psi=psi,
        rule=IN_LOGS,
        gain=gain,
        moments=moments,
        offset=offset,
        **options,
    )


@functools.cache
def until_stopped(agents, parameters=(), **options):
    """As in the paper, a run ends with the stopping rule. A longer batch repeats a shorter one."""
    for periods in 5000, PERIODS:
        result = learn(agents, parameters, periods=periods, **options)
        stopped = np.isfinite(result.stopping_time)
        lost = ~stopped & np.asarray(result.outcome == Outcome.LEFT_DOMAIN)
        if (stopped | lost).all():
            break
    times, distances = (
        np.asarray(x)[stopped] for x in (result.stopping_time, result.stopping_distance)
    )
    return times, distances, int(lost.sum())


def cell(agents, parameters, published):
    times, _, lost = until_stopped(agents, tuple(sorted(parameters.items())))
    ours = f"{times.mean():.0f} ± {times.std():.0f}" if len(times) else "-"
    return f"{ours} [{published[0]:.0f} ± {published[1] ** 0.5:.0f}]" + f", {lost} lost" * (
        lost > 0
    )


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(map(str, header))} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def numbers(values, digits=4):
    return ", ".join(f"{x + 0:.{digits}f}" for x in np.round(np.asarray(values), digits))


def fixed_points():
    linear = e_stability(model, psi=MinimalState())
    nonlinear = e_stability(model, psi=pea.Polynomial(2), rule=IN_LOGS)
    off_line = jax.jit(
        lambda seed: pea.solve(
            model,
            psi=pea.Polynomial(2),
            points=pea.Simulation(periods=200_000, jitter=0),
            integration=pea.RealisedDraw(),
            regression=pea.LeastSquares(logs=True),
            seed=seed,
        )
    )
    samples = np.array(
        [
            nonlinear.path(1e-9, steps=1, beliefs=off_line(seed)).beliefs["phi"][0]
            for seed in range(16)
        ]
    )
    rows = [
        ("linear", numbers(linear.fixed_point["c"], 6), numbers(paper.LINEAR)),
        ("in logs, 200,000 periods, seed 0", numbers(samples[0]), numbers(paper.QUADRATIC)),
        ("the same, mean of 16 seeds", numbers(samples.mean(axis=0)), ""),
        ("their standard deviation", numbers(samples.std(axis=0, ddof=1)), ""),
        ("in logs, by quadrature", numbers(nonlinear.fixed_point["phi"]), ""),
    ]
    table(f"Fixed points on {', '.join(nonlinear.terms)}", ["", "here", "published"], rows)
    print(f"\nLinear. {linear.message}\nNonlinear. {nonlinear.message}")


def table_1():
    kinds = list(AGENTS)[:4]

    def row(parameters, *published):
        name = ", ".join(f"{key} = {value:g}" for key, value in parameters.items()) or "baseline"
        return name, *(cell(k, parameters, p) for k, p in zip(kinds, published, strict=True))

    rows = (row(*entry) for entry in paper.TABLE_1)
    table("Table 1. Stopping time, mean ± standard deviation", ["", *kinds], rows)


def table_2():
    kinds = "with constants", "k, z known", "nonlinear"
    quartiles = (functools.partial(np.percentile, q=q) for q in (25, 75))
    statistics = np.mean, np.median, np.max, np.min, *quartiles
    rows = [
        [name]
        + [f"{of(until_stopped(k, ())[0]):.0f} [{p:.0f}]" for k, p in zip(kinds, ps, strict=True)]
        for of, (name, ps) in zip(statistics, paper.TABLE_2.items(), strict=True)
    ]
    rows.append(
        ["median distance then", *(f"{np.median(until_stopped(k, ())[1]):.2f}" for k in kinds)]
    )
    table("Table 2. Stopping times in the baseline", ["", *kinds], rows)


def tables_3_and_4():
    for number, agents, published in (
        (3, "nonlinear", paper.TABLE_3),
        (4, "with constants", paper.TABLE_4),
    ):
        rows = (
            [gamma]
            + [
                cell(agents, dict(gamma=gamma, delta=delta), entry)
                for delta, entry in zip(paper.DELTAS, entries, strict=True)
            ]
            for gamma, entries in published.items()
        )
        header = ["gamma", *(f"delta = {delta}" for delta in paper.DELTAS)]
        table(f"Table {number}. Stopping time, {agents}", header, rows)


def table_5():
    def row(offset, published):
        free = learn("nonlinear", offset=offset)
        held = learn("nonlinear", offset=offset, projection=ProjectionFacility())
        lost, still_lost = (np.asarray(x.outcome == Outcome.LEFT_DOMAIN) for x in (free, held))
        return (
            "all zero" if offset == -1 else f"{offset:+.0%}",
            f"{np.sum(lost & np.isnan(free.stopping_time))} [{published}]",
            lost.sum(),
            still_lost.sum(),
            f"{np.mean(held.projections):.1f}",
            f"{np.nanmedian(held.distance[:, -1]):.3f}",
        )

    header = "start", "lost before stopping", f"lost in {PERIODS:,} periods"
    header += "lost with projection", "mean projections", "median distance at the end"
    rows = (row(*entry) for entry in paper.TABLE_5.items())
    table(f"Table 5. Runs out of {RUNS} that leave the domain", header, rows)


def third_order():
    found = e_stability(model, psi=AGENTS["third order"], rule=IN_LOGS)
    print(f"\nThird order, on {', '.join(found.terms)}\n")
    print(f"Fixed point {numbers(found.fixed_point['phi'])}\n[{numbers(paper.CUBIC)}]")
    for name, matrix in ("the identity", 1.0), ("the true moments", None):
        cubic, _, lost = until_stopped("third order", moments=matrix)
        quadratic, _, fewer = until_stopped("nonlinear", moments=matrix)
        print(
            f"From {name}, {lost} runs are lost [about {paper.CUBIC_LOST}] and the others stop "
            f"after {cubic.mean():.0f} periods. At second order, {fewer} are lost and the others "
            f"stop after {quadratic.mean():.0f}."
        )


def moments():
    kinds = list(AGENTS)[:4]

    def row(matrix, experience):
        cells = (until_stopped(k, moments=matrix, experience=experience) for k in kinds)
        name = "true moments" if matrix is None else f"{matrix:g} I"
        return name, experience, *(f"{t.mean():.0f}, {np.median(d):.2f}, {n}" for t, d, n in cells)

    starts = (0.01, 1), (0.1, 1), (1.0, 1), (10.0, 1), (1.0, 100), (None, 1), (None, 100)
    title = "The starting moment matrix: mean stopping time, median distance then, runs lost"
    table(title, ["matrix", "experience", *kinds], (row(*start) for start in starts))


def figures(out):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    out.mkdir(parents=True, exist_ok=True)
    _figure_1(plt).savefig(out / "figure_1.png", dpi=130)
    print()
    for number, agents, name, published in (
        (2, "with constants", "c", paper.LINEAR_AT_THE_END),
        (3, "nonlinear", "phi", paper.QUADRATIC_AT_THE_END),
    ):
        result = learn(agents, runs=8, thin=50)
        run = int(np.argmax(result.outcome != Outcome.LEFT_DOMAIN))
        path, half = np.asarray(result.beliefs[name][run]), len(result.periods) // 2
        print(f"Figure {number} ends at {numbers(path[-1])} [{numbers(published)}]")
        figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
        for panel, part in zip(panels, (slice(half + 1), slice(half, None)), strict=True):
            lines = panel.plot(result.periods[part], path[part], label=result.terms)
            for line, value in zip(lines, result.fixed_point[name], strict=True):
                panel.axhline(value, color=line.get_color(), linestyle=":")
            panel.set_xlabel("period")
        panels[0].set_ylabel("coefficient")
        figure.legend(lines, result.terms, loc="outside right center")
        kind = "Linear" if number == 2 else "Nonlinear"
        figure.suptitle(f"{kind} learning in one run. Dotted lines are the fixed point.")
        figure.savefig(out / f"figure_{number}.png", dpi=130)
    print(f"The figures are in {out}.")


def _figure_1(plt):
    result = learn("nonlinear", dict(gamma=1.0, delta=1.0), runs=1, periods=200, thin=1)
    p, z = result.stability.parameters, np.asarray(result.variables["z"][0])
    alpha, saving = float(p["alpha"]), float(p["alpha"] * p["beta"])
    k = [float(result.variables["k"][0, 0])]
    for productivity in np.exp(z[1:]):
        k.append(saving * productivity * k[-1] ** alpha)
    exact = dict(c=np.array(k) * (1 - saving) / saving, k=k)
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for panel, name, title in zip(panels, "ck", ("consumption", "capital"), strict=True):
        panel.plot(result.variables[name][0], label="learning")
        panel.plot(exact[name], "--", label="exact")
        panel.set(title=title, xlabel="period")
    panels[0].legend()
    figure.suptitle("Learning against the closed form, with γ = δ = 1")
    return figure


if __name__ == "__main__":
    parts = fixed_points, table_1, table_2, tables_3_and_4, table_5, third_order, moments, figures
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(tempfile.gettempdir(), "berardi_duffy"))
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    arguments = parser.parse_args()
    for part in parts:
        if part.__name__ in (arguments.only or [part.__name__]):
            part(arguments.out) if part is figures else part()
