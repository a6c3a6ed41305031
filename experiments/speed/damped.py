"""Ten countries at degree 2, against damped simulate-and-regress in vectorised NumPy.

Both have the same ψ, as many chains, periods and points, mirrored draws, and the same tolerance.
The peer starts from the first-order solution, which is not counted, and takes undamped steps, its
fastest here.
"""

import numpy as np
import scipy.linalg
from speed import timing

import jaxpea as pea
from jaxpea.solver.defaults import complete
from jaxpea.solver.method import Choices

N, TOLERANCE = 10, 1e-8
ALPHA, BETA, DELTA, RHO, SIGMA = 0.36, 0.99, 0.025, 0.95, 0.01
A = (1 / BETA - 1 + DELTA) / ALPHA
ROWS, COLUMNS = np.triu_indices(2 * N + 1)


def features(k, z):
    x = np.vstack([np.ones(k.shape[1]), np.log(k), z])
    return x[ROWS] * x[COLUMNS]


def period(b, x, k, z):
    """Countries are rows. With log utility, c is 1 over the first expectation."""
    psi = np.exp(b @ x)
    c, resources = 1 / psi[0], A * np.exp(z + ALPHA * np.log(k)) + (1 - DELTA) * k
    return c, (resources.mean(axis=0) - c) * psi[1:] / psi[1:].mean(axis=0)


def simulate_and_regress(b, start, shocks, thin):
    """`shocks` holds each period's, and last those of the expectation at each point."""
    for iteration in range(1, 10_000):
        (k, z), kept = start, []
        for t, shock in enumerate(shocks[0], 1):
            z = RHO * z + shock
            x = features(k, z)
            c, k = period(b, x, k, z)
            if t % thin == 0:
                kept.append((x, c[None], k, z))
        x, c, k, z = map(np.hstack, zip(*kept, strict=True))
        log_k, value = np.log(k), 0
        for next_z in (RHO * z + shocks[1], RHO * z - shocks[1]):
            next_c = period(b, features(k, next_z), k, next_z)[0]
            value += BETA / next_c * (ALPHA * A * np.exp(next_z + (ALPHA - 1) * log_k) + 1 - DELTA)
        shares = np.exp(log_k - log_k.mean(axis=0)) * c * value / 2
        residual = np.log(np.vstack([value.mean(axis=0) / 2, shares])) - b @ x
        change = scipy.linalg.cho_solve(scipy.linalg.cho_factor(x @ x.T), x @ residual.T).T
        b = b + change
        if np.sqrt(np.mean((change @ x) ** 2)) < TOLERANCE:
            return iteration
    raise RuntimeError("The peer did not converge.")


def run(_):
    model, rng = pea.models.multicountry(N), np.random.default_rng(0)
    options = dict(psi=pea.Polynomial(2), iteration=pea.Newton(tolerance=TOLERANCE))
    solve = timing.quiet_solve(model, **options)
    ours, points = timing.warm(solve), complete(model._structure, Choices(**options)).points
    root, linear = SIGMA * np.linalg.cholesky(np.eye(N) + 1), pea.linearize(model)

    # The first-order solution gives the starting states, and the starting ψ.
    slopes, k, z = np.asarray(linear.transition), *np.zeros((2, N, points.chains))
    for _ in range(500):
        z = RHO * z + root @ rng.normal(size=z.shape)
        k = slopes[1 : 1 + N] @ np.vstack([k, z / RHO])
    slopes = np.hstack([slopes[:, :N], slopes[:, N:] / RHO])
    steady_c, b = A - DELTA, np.zeros((1 + N, len(ROWS)))
    b[0, : 2 * N + 1] = -np.log(steady_c), *(-slopes[0] / steady_c)
    b[1:, 1 : 2 * N + 1] = slopes[1 : 1 + N] - slopes[1 : 1 + N].mean(axis=0)
    start = np.exp(k + 0.005 * rng.normal(size=k.shape)), z
    shocks = (
        root @ rng.normal(size=(points.periods, N, points.chains)),
        root @ rng.normal(size=(N, points.count(model._structure))),
    )
    theirs, steps = timing.once(lambda: simulate_and_regress(b, start, shocks, points.thin))
    timing.header("jaxpea", "iterations", "NumPy", "iterations", "times faster")
    cells = timing.shown(ours), solve().iterations, timing.shown(theirs), steps
    timing.row(*cells, f"{theirs / ours:.0f}")
