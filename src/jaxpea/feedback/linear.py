"""The multivariate linear law (Wenzelburger 2006, eq. 3.1)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.data.arguments import read_array, read_matrices
from jaxpea.equilibrium.shocks import Normal, Uniform
from jaxpea.errors import InputError, SolveError, Status, listing
from jaxpea.feedback.factorization import real_solutions
from jaxpea.feedback.law import Law
from jaxpea.feedback.linear_predictor import LinearPredictor, predictor_near
from jaxpea.feedback.state_space import Sizes
from jaxpea.feedback.white_noise import read_white_noise, white_noise
from jaxpea.numerics.arrays import real
from jaxpea.runtime import is_traced


class LinearLaw(Law):
    """y' = Σ lags·y + Σ forecasts·forecast + Σ inputs·w + ε' + Σ moving_average·ε + constant.

    Each list of matrices starts nearest to today: with today's y, w and ε, and with the forecast
    one period ahead. Numbers stand for 1×1 matrices. The variables are `y`, `w`, `e` and their
    lags `past_y`, `past_w` and `past_e`, as far as they are needed. The shocks are `e` and `u`.

    Args:
        noise: ε, a `Normal` or `Uniform` with mean zero. By default it is standard normal.
        input_persistence: Π in w' = Π w + input_constant + u'. By default it is zero, so that any
            observed path of w can be given to `simulate` as the shock `u`.
        input_noise: u, like `noise`.
    """

    def __init__(
        self,
        *,
        forecasts: Any,
        lags: Any = (),
        inputs: Any = (),
        moving_average: Any = (),
        constant: Any = 0.0,
        noise: Normal | Uniform | None = None,
        input_persistence: Any = 0.0,
        input_constant: Any = 0.0,
        input_noise: Normal | Uniform | None = None,
    ) -> None:
        given = dict(lags=lags, forecasts=forecasts, inputs=inputs, moving_average=moving_average)
        p = {name: x for name, value in given.items() if len(x := read_matrices(name, value))}
        if "forecasts" not in p:
            raise InputError("`forecasts` needs a matrix for at least one lead.")
        d = p["forecasts"].shape[1]
        for name, x in p.items():
            if x.shape[1] != d or (x.shape[2] != d and name != "inputs"):
                raise InputError(
                    f"`{name}` holds {x.shape[1]}×{x.shape[2]} matrices, and y has {d} entries. "
                    "Give a list of square matrices, or for one variable a flat list of numbers."
                )
        p["constant"] = read_array("`constant`", constant, (d,))
        kind, p["noise"] = read_white_noise("noise", noise, d)
        shocks = dict(e=white_noise(kind, "noise"))
        if "inputs" in p:
            k = p["inputs"].shape[2]
            persistence = read_array("`input_persistence`", input_persistence)
            if persistence.ndim < 2:
                persistence = read_array("`input_persistence`", persistence, (k,)) * np.eye(k)
            p["input_persistence"] = read_array("`input_persistence`", persistence, (k, k))
            p["input_constant"] = read_array("`input_constant`", input_constant, (k,))
            kind, p["input_noise"] = read_white_noise("input_noise", input_noise, k)
            shocks["u"] = white_noise(kind, "input_noise")
        start = dict(y=np.zeros(d))
        for name, (_, count, width) in zip("ywe", Sizes.of(p).blocks.values(), strict=True):
            start |= {name: np.zeros(width)} if count else {}
            start |= {f"past_{name}": np.zeros((count - 1, width))} if count > 1 else {}
        super().__init__(_motion, start=start, parameters=p, shocks=shocks)

    def msv_predictors(
        self, *, stable_only: bool = False, throw: bool = True
    ) -> tuple[LinearPredictor, ...]:
        """Every real MSV predictor (3.32)-(3.34), from the most stable to the least.

        If there is none it raises `SolveError`, or with `throw=False` returns none. The length of
        the list depends on the values, so under `jit` and `vmap` use `msv_predictor`.
        """
        p = jax.lax.stop_gradient(self._parameters)
        if is_traced(p):
            raise InputError("msv_predictors() cannot run under jit or vmap. Use msv_predictor().")
        guesses, roots = [np.zeros((len(p["constant"]), 0))], np.zeros(0)
        if "lags" in p:
            lags, leads = (np.asarray(p[name], np.float64) for name in ("lags", "forecasts"))
            if not (np.isfinite(lags).all() and np.isfinite(leads).all()):
                raise InputError("The law's coefficients are NaN, as after a failed simulation.")
            guesses, roots = real_solutions(lags, leads, stable_only)
        found = [predictor_near(self._parameters, guess.astype(real())) for guess in guesses]
        found = [one for one in found if _exists(one)]
        if not found and throw:
            raise SolveError(_none_is_real(roots, bool(guesses), stable_only), Status.SINGULAR)
        return tuple(sorted(found, key=_moduli))

    def msv_predictor(self, *, near: Any = None, throw: bool = True) -> LinearPredictor:
        """The MSV predictor with the smallest roots. It passes through `jit`, `vmap` and `grad`.

        With `near`, a predictor or a guess at its `lags`, it is the one that Newton's method finds
        from there. If none is found it raises `SolveError`, or is NaN.
        """
        predictor = predictor_near(self._parameters, read_guess(self, "near", near))
        if throw and not is_traced(jax.lax.stop_gradient(predictor)) and not _exists(predictor):
            which = "has the law's smallest roots" if near is None else "was found from `near`"
            raise SolveError(
                f"No real MSV predictor {which}. msv_predictors() lists those that exist.",
                Status.SINGULAR,
            )
        return predictor


def read_guess(law: LinearLaw, role: str, guess: Any) -> Any:
    """A guess at Â, with its lags side by side."""
    if guess is None:
        return None
    sizes = Sizes.of(law._parameters)
    lags = guess.coefficients["lags"] if isinstance(guess, LinearPredictor) else guess
    lags = read_matrices(role, lags) if sizes.lags else np.zeros((0, sizes.d, sizes.d))
    if lags.shape != (shape := (sizes.lags, sizes.d, sizes.d)):
        raise InputError(f"`{role}` must hold lags of shape {shape}, not {lags.shape}.")
    return lags.swapaxes(0, 1).reshape(sizes.d, sizes.lagged)


def _motion(p: Any, now: Any, forecast: Any, shock: Any) -> dict[str, Array]:
    y = p.constant + shock.e + sum(b @ forecast[j].y for j, b in enumerate(p.forecasts, 1))
    later = dict(e=shock.e) if "e" in now else {}
    if "w" in now:
        later["w"] = p.input_persistence @ now.w + p.input_constant + shock.u
    for group, name in dict(lags="y", inputs="w", moving_average="e").items():
        if group in p:
            history = now[name][None]
            if f"past_{name}" in now:
                history = jnp.concatenate([history, now[f"past_{name}"]])
                later[f"past_{name}"] = history[:-1]
            y += jnp.sum(p[group] * history[:, None, :], axis=(0, 2))
    return later | dict(y=y)


def _exists(predictor: LinearPredictor) -> bool:
    return bool(np.isfinite(jax.lax.stop_gradient(predictor._maps)).all())


def _moduli(predictor: LinearPredictor) -> list[float]:
    return np.abs(jax.lax.stop_gradient(predictor).roots)[::-1].round(9).tolist()


def _none_is_real(roots: np.ndarray, lags_solve: bool, stable_only: bool) -> str:
    if lags_solve:
        return (
            "No MSV predictor exists: the equations for its constant and inputs have no solution, "
            "because a root of the law equals 1 or a root of the inputs. Try NoUpdating()."
        )
    shown = listing(f"{x.real:.4g}" if abs(x.imag) < 1e-9 else f"{x:.4g}" for x in roots)
    return (
        f"No MSV predictor is real{' and stable' * stable_only}. The roots of the law are "
        f"{shown or 'all infinite'}. An unbiased rule may still exist: try NoUpdating()."
    )
