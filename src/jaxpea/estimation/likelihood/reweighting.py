"""Importance weights, which take draws under a filter to the posterior under particles.

The gap between the two log likelihoods is measured at some draws. It changes slowly with the
parameters and particles are noisy, so a regression on those gives every draw its weight.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxpea.errors import warn
from jaxpea.estimation.likelihood.sampling import Draws

_LEAST_MEASURED, _PER_TERM = 40, 8
# With a lower share of effective draws, the weights rest on too few of them.
_LEAST_EFFICIENCY = 0.1

Gap = Callable[[Float[np.ndarray, " p"], int], float]
"""The particles' log likelihood less the filter's, at these parameters and from this seed."""


def reweighted(draws: Draws, gap_at: Gap) -> Draws:
    """Each chain is resampled by the weights, so that its draws count alike again."""
    chains, count, size = draws.values.shape
    flat = draws.values.reshape(-1, size)
    whitened = np.linalg.qr(flat - flat.mean(axis=0))[0] * len(flat) ** 0.5
    terms = np.column_stack([np.ones(len(flat)), whitened, np.sum(whitened**2, axis=1)])
    wanted = min(len(flat), max(_LEAST_MEASURED, _PER_TERM * terms.shape[1]))
    measured = np.linspace(0, len(flat) - 1, wanted).astype(int)
    gaps = np.array([gap_at(flat[at], at) for at in measured.tolist()])
    measured, gaps = measured[np.isfinite(gaps)], gaps[np.isfinite(gaps)]
    if len(gaps) < max(wanted / 2, 2 * terms.shape[1]):
        warn("The draws are not corrected for the filter's error: too few have a measure of it.")
        return draws

    logs = terms @ np.linalg.lstsq(terms[measured], gaps, rcond=None)[0]
    weights, rest = np.exp(logs - logs.max()), np.exp(gaps - logs[measured])
    efficiency = weights.mean() ** 2 / np.mean(weights**2)
    if efficiency < _LEAST_EFFICIENCY:
        warn(
            f"The filter's error differs so much between draws that {efficiency:.0%} of them "
            "carry the corrected posterior. Raise `draws`, or add observables."
        )
    shares = np.cumsum(weights.reshape(chains, count), axis=1)
    marks = (np.arange(count) + 0.5) / count
    kept = np.arange(chains)[:, None], [np.searchsorted(x, marks * x[-1]) for x in shares]
    # A particle likelihood has no bias in levels, so the mean is taken there.
    factor = logs.max() + math.log(weights.mean() * rest.mean())
    error = rest.std(ddof=1) / rest.mean() / len(rest) ** 0.5
    return dataclasses.replace(
        draws,
        values=draws.values[kept],
        log_densities=(draws.log_densities + logs.reshape(chains, count))[kept],
        log_marginal_density=draws.log_marginal_density + factor,
        log_marginal_error=math.hypot(draws.log_marginal_error, error),
        efficiency=float(efficiency),
    )
