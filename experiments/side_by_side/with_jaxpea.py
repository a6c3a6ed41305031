"""jaxpea's first order of a file, and how it differs from Dynare's."""

import gc
import logging
import traceback
import warnings

import jax
import numpy as np

import jaxpea as pea

# Dynare stops its search for the steady state at residuals of 6e-6.
TOLERANCE = 1e-3


def verdict(path, theirs):
    """One of agrees, differs, loads (with nothing to compare), unsolved, refused and crashes."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    logging.disable()
    gc.disable()
    try:
        model = pea.load(path)
        if "error" in theirs:
            return "loads", ""
        gaps = list(_differences(model, pea.linearize(model), theirs))
        return "differs" if gaps else "agrees", "; ".join(gaps)
    except pea.InputError as error:
        return "refused", str(error)
    except pea.SolveError as error:
        return "unsolved", str(error)
    except Exception:
        return "crashes", traceback.format_exc()[-900:]


def _differences(model, linear, theirs):
    def numbers(key):
        return np.array(theirs[key].split(), float)

    variables, shocks = theirs["variables"], theirs["shocks"] or []
    for key, names in (("parameters", theirs["parameter_names"]), ("steady_state", variables)):
        ours = getattr(linear, key)
        for name, x in zip(names or [], numbers(key), strict=False):
            if name in ours and abs(ours[name] - x) > TOLERANCE * max(abs(x), 0.1):
                yield f"{name} is {float(ours[name]):.6g}, not {x:.6g}"
                break
    rows, states = ([*map(model.variables.index, x)] for x in (variables, model.states))
    columns = [model.shocks.index(name) for name in shocks]
    now, transition, responses = np.asarray(linear.impact)[:, columns], linear.transition, []
    for _ in range(6):
        responses.append(now[rows].T)
        now = np.asarray(transition) @ now[states]
    wanted = numbers("responses") if theirs["responses"].strip() else np.array(responses)
    wanted = wanted.reshape(6, len(shocks), len(variables))
    gaps = abs(np.array(responses) - wanted) / (abs(wanted).max(axis=(0, 2), keepdims=True) + 1e-6)
    if gaps.max(initial=0) > TOLERANCE:
        _, shock, variable = np.unravel_index(gaps.argmax(), gaps.shape)
        yield f"the response of {variables[variable]} to {shocks[shock]} is {gaps.max():.1e} off"
    covariance = np.asarray(linear._economy.shocks.autoregression()[1])[np.ix_(columns, columns)]
    wanted = numbers("covariance").reshape(covariance.shape)
    # jaxpea takes a size that only `estimated_params` gives from there.
    compared = (wanted != 0) | (not theirs["estimates"])
    if not np.allclose(covariance[compared], wanted[compared], rtol=TOLERANCE, atol=1e-14):
        yield "the shocks' covariance differs"
