"""All real solutions of (3.32): one for each real invariant subspace of the law's pencil.

The list has no fixed length, and JAX has no QZ, so this runs on the host.
"""

import itertools
import math

import numpy as np

from jaxpea.errors import InputError, SolveError, Status, warn

_MOST = 20_000
_SAME = 1e-6


def pencil(lags: np.ndarray, leads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`later` V_{t+1} = `now` V_t, where V_t runs from the last lead but one to the oldest lag."""
    d = leads.shape[1]
    highest, *others = [*leads[:0:-1], leads[0] - np.eye(d), *lags]
    size = d * len(others)
    now, later = np.eye(size, k=-d), np.eye(size)
    now[:d], later[:d, :d] = -np.hstack(others), highest
    return now, later


def real_solutions(
    lags: np.ndarray, leads: np.ndarray, stable_only: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each Â, with its lags side by side, and the finite roots of L(λ)."""
    from scipy.linalg import ordqz

    (count, d, _), (now, later) = lags.shape, pencil(lags, leads)
    k, scale = count * d, 1 + np.abs(now).max() + np.abs(later).max()

    def ordered(chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        return ordqz(now, later, sort=lambda *_: chosen, output="complex")  # pyright: ignore[reportArgumentType]

    alpha, beta = ordered(np.zeros(len(now), bool))[2:4]
    if np.any(np.abs(alpha) + np.abs(beta) < 1e-12 * scale):
        raise SolveError(
            "The law does not determine its MSV predictors: det L(λ) is zero for every λ. "
            "Some forecast comes true whatever it is. Check the matrix on the first lead.",
            Status.SINGULAR,
        )
    finite = np.abs(beta) > 1e-9 * np.abs(alpha)
    roots = alpha / np.where(finite, beta, 1)
    candidates = np.flatnonzero(finite & (np.abs(roots) < (1 if stable_only else np.inf)))
    if (subsets := math.comb(len(candidates), k)) > _MOST:
        raise InputError(
            f"There are {subsets} ways to choose {k} of these {len(candidates)} roots, too many to "
            "list. Use stable_only=True, or msv_predictor() for the one with the smallest roots."
        )
    same = np.abs(roots[:, None] - roots) < _SAME * (1 + np.abs(roots))
    conjugate = np.abs(roots[:, None] - roots.conj()) < 100 * _SAME * (1 + np.abs(roots))
    found: list[np.ndarray] = []
    continuum = False
    for subset in itertools.combinations(candidates, k):
        chosen = np.isin(np.arange(len(now)), subset)
        if not conjugate[chosen][:, chosen].any(axis=1).all():
            continue
        try:
            s, t, _, _, _, z = ordered(chosen)
        except ValueError:
            continuum = True
            continue
        basis = z[-k:, :k]
        if np.linalg.svd(basis, compute_uv=False)[-1] < 1e-10:
            continue
        solution = (basis @ np.linalg.solve(t[:k, :k], s[:k, :k]) @ np.linalg.inv(basis))[:d]
        tolerance = _SAME * (1 + np.abs(solution).max())
        if np.abs(solution.imag).max() > tolerance:
            continue
        for root in roots[chosen & (same & ~chosen & finite).any(axis=1)]:
            continuum |= np.linalg.svd(now - root * later, compute_uv=False)[-2] < _SAME * scale
        if not any(np.abs(solution.real - other).max() < tolerance for other in found):
            found.append(solution.real)
    if continuum:
        warn(
            "A root of this law is repeated with several eigenvectors, so its MSV predictors form "
            "a continuum. The list holds the isolated ones, and some members of the continuum."
        )
    return found, roots[finite][np.argsort(np.abs(roots[finite]))]
