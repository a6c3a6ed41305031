"""JAX's factorisations. Where NumPy's routine would give other NaNs than XLA's, it declines."""

import numpy as np

# Importing SciPy takes longer than the first solve of a small model, so small matrices go without.
_MOST_ROWS_BY_HAND = 32


class Declined(Exception):
    """These values are for XLA."""


def _finite(x: np.ndarray) -> np.ndarray:
    """How NaNs and infinities spread through a factorisation depends on the order of its steps."""
    if not np.isfinite(x).all():
        raise Declined
    return x


def qr(matrix: np.ndarray, *, full_matrices: bool) -> tuple[np.ndarray, np.ndarray]:
    q, r = np.linalg.qr(_finite(matrix), "complete" if full_matrices else "reduced")
    return q, r


def cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(_finite(matrix))
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.tril(np.full_like(matrix, np.nan))
        return np.stack([cholesky(x) for x in matrix])


def eigh(matrix: np.ndarray, *, lower: bool) -> tuple[np.ndarray, np.ndarray]:
    try:
        values, vectors = np.linalg.eigh(_finite(matrix), "L" if lower else "U")
    except np.linalg.LinAlgError:
        raise Declined from None
    return vectors, values


def solve(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """As `linear_systems.solved_by`."""
    is_sound = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    try:
        x = np.linalg.solve(matrix, columns)
    except np.linalg.LinAlgError:
        is_sound = is_sound & (np.linalg.slogdet(matrix).sign != 0)[..., None, None]
        regular = np.where(is_sound, matrix, np.eye(matrix.shape[-1], dtype=matrix.dtype))
        x = np.linalg.solve(regular, columns)
    is_sound = is_sound & np.isfinite(x).all(axis=(-2, -1), keepdims=True)
    return x if is_sound.all() else np.where(is_sound, x, np.nan)


def triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    """Elimination exchanges no rows of an upper triangle, and so only substitutes."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b, order = b if left_side else b.mT, slice(None, None, -1 if lower else 1)
    upper = np.triu(a[..., order, order], k=unit_diagonal)
    if unit_diagonal:
        upper += np.eye(a.shape[-1], dtype=a.dtype)
    x = _finite(solve(_finite(upper), b[..., order, :]))[..., order, :]
    return x if left_side else x.mT


def lu(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    *batch, rows, columns = _finite(matrix).shape
    factor = _eliminated if rows <= _MOST_ROWS_BY_HAND else _factored
    factors, pivots = factor(matrix.reshape(-1, rows, columns))
    pivots = pivots.reshape(*batch, -1).astype(np.int32)
    order = lu_pivots_to_permutation(pivots, permutation_size=rows)
    return _finite(factors).reshape(matrix.shape), pivots, order


def _factored(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import get_lapack_funcs

    (getrf,) = get_lapack_funcs(["getrf"], [matrices])  # pyright: ignore[reportGeneralTypeIssues]
    factors, pivots, _ = zip(*map(getrf, matrices), strict=True)
    return np.stack(factors), np.stack(pivots)


def _eliminated(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, pivots = np.array(matrices, order="F"), []
    for i in range(min(a.shape[1:])):
        pivots.append(i + np.argmax(np.abs(a[:, i:, i]), axis=1))
        _exchange(a, i, pivots[-1])
        a[:, i + 1 :, i] /= np.where(a[:, i, i] == 0, 1, a[:, i, i])[:, None]
        a[:, i + 1 :, i + 1 :] -= a[:, i + 1 :, i, None] * a[:, None, i, i + 1 :]
    return a, np.stack(pivots, axis=-1)


def _exchange(batch: np.ndarray, row: int, others: np.ndarray) -> None:
    each = np.arange(len(batch))
    batch[each, others], batch[:, row] = batch[:, row].copy(), batch[each, others]


def lu_pivots_to_permutation(pivots: np.ndarray, *, permutation_size: int) -> np.ndarray:
    flat = pivots.reshape(-1, pivots.shape[-1])
    order = np.tile(np.arange(permutation_size, dtype=np.int32), (len(flat), 1))
    for row, others in enumerate(flat.T):
        _exchange(order, row, others)
    return order.reshape(*pivots.shape[:-1], permutation_size)
