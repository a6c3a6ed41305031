"""The warm-up: a step size and a covariance that all chains share, tuned in short rounds."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpea.estimation.likelihood.sampling.coordinates import Matrix
from jaxpea.estimation.likelihood.sampling.kernel import Move

# Draws of each chain between changes of the step size. Four chains then measure the acceptance
# rate to about 0.05.
ROUND = 4
# The usual aim for NUTS: higher costs gradients, and lower brings divergences.
_ACCEPTANCE = 0.8
# One round's acceptance rate says little about a step size further off than by these factors.
_LEAST_FACTOR, _MOST_FACTOR = 0.25, 2.0
# The shares of the warm-up after which the covariance is refined. The rest tunes the step to it.
_REFINEMENTS = (0.2, 0.4, 0.7)
# The share of the draws so far that a refinement leaves out, as too near the dispersed starts.
_LEFT_OUT = 0.25
# The covariance that is refined counts as this many draws, and one more for each parameter.
_WEIGHT = 5
# The draws of all chains together: enough for the step size, and for each row of the covariance.
_LEAST_POOLED, _POOLED_EACH = 240, 16
# However many chains there are, each needs some draws to forget its start.
_MOST_SHARING = 4


class Tuning(NamedTuple):
    """As it stands after `draws` of each chain, of which `rounds` were under this covariance."""

    step_size: float
    covariance: Matrix
    draws: int
    rounds: int


def usual_length(parameters: int, chains: int) -> int:
    return math.ceil(max(_LEAST_POOLED, _POOLED_EACH * parameters) / min(chains, _MOST_SHARING))


def first_tuning(covariance: Matrix) -> Tuning:
    """Leapfrog's energy error grows as the dimension times the fourth power of the step."""
    return Tuning(len(covariance) ** -0.25, covariance, draws=0, rounds=0)


def tuned(tuning: Tuning, history: Move, length: int) -> Tuning:
    """After one more round. `history` is by chain and draw, and `length` the whole warm-up's."""
    draws, rounds = history.steps.shape[1], tuning.rounds + 1
    factor = _step_factor(float(history.acceptance[:, tuning.draws :].mean()))
    # A falling gain averages the rounds' noise away, unless the step is plainly still far off.
    gain = 1 if factor in (_LEAST_FACTOR, _MOST_FACTOR) else 1 / rounds
    step_size, covariance = tuning.step_size * factor**gain, tuning.covariance
    if draws < length and any(tuning.draws < share * length <= draws for share in _REFINEMENTS):
        recent = np.s_[:, int(_LEFT_OUT * draws) :]
        covariance = refined(covariance, history.position[recent], history.gradient[recent])
        # The step is limited by the stiffest direction, whose scale has just changed.
        before, after = (
            _stiffness(c, history.gradient[recent]) for c in (tuning.covariance, covariance)
        )
        step_size, rounds = step_size * before / after, 0
    return Tuning(step_size, covariance, draws, rounds)


def _step_factor(acceptance: float) -> float:
    """The acceptance rate is about 2 Φ(-c step²), for some c."""
    if not 0 < acceptance < 1:
        return _MOST_FACTOR if acceptance >= 1 else _LEAST_FACTOR
    wanted, found = (NormalDist().inv_cdf(rate / 2) for rate in (_ACCEPTANCE, acceptance))
    return min(max(math.sqrt(wanted / found), _LEAST_FACTOR), _MOST_FACTOR)


def _stiffness(covariance: Matrix, gradients: Float[np.ndarray, "chains draws p"]) -> float:
    """The fourth root of the sum of squared curvatures, to which the energy error answers."""
    curvature = _shrunk(gradients @ np.linalg.cholesky(covariance))
    return float(np.sum(curvature**2) ** 0.25)


def refined(
    covariance: Matrix,
    positions: Float[np.ndarray, "chains draws p"],
    gradients: Float[np.ndarray, "chains draws p"],
) -> Matrix:
    """The geometric mean of the positions' covariance and the inverse of the gradients'.

    For a normal density their sampling errors cancel, so a few dozen draws do the work of
    thousands. Both are shrunk towards `covariance`.
    """
    root = np.linalg.cholesky(covariance)
    spread, curvature = _shrunk(positions @ np.linalg.inv(root).T), _shrunk(gradients @ root)
    half, inverse_half = _power(curvature, 0.5), _power(curvature, -0.5)
    factor = root @ inverse_half @ _power(half @ spread @ half, 0.25)
    return factor @ factor.T


def _shrunk(whitened: Float[np.ndarray, "chains draws p"]) -> Matrix:
    rows = whitened.reshape(-1, size := whitened.shape[-1])
    rows, weight = rows - rows.mean(axis=0), _WEIGHT + size
    return (rows.T @ rows + weight * np.eye(size)) / (len(rows) - 1 + weight)


def _power(matrix: Matrix, exponent: float) -> Matrix:
    values, vectors = np.linalg.eigh(matrix)
    # Rounding can leave the smallest eigenvalues negative.
    values = np.maximum(values, np.finfo(float).eps * values[-1])
    return vectors * values**exponent @ vectors.T
