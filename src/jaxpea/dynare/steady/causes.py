"""Say why a file has no steady state, in terms of the equation that is at fault."""

from collections.abc import Iterator

import numpy as np

from jaxpea.dynare.equations import Equation
from jaxpea.dynare.expressions import nodes_of, summands
from jaxpea.dynare.steady.search import Found, Search
from jaxpea.dynare.steady.static import Equations, Static
from jaxpea.errors import listing

DYNAMIC = "this [dynamic] equation does not hold at the steady state of its [static] one."
DYNAMIC_TOLERANCE = 1e-5


def failing_dynamic(equations: Equations, z: np.ndarray) -> Iterator[Equation]:
    for equation in equations.static.system.dynamic_only:
        terms = equations.value(summands(equations.static.of(equation.residual)), z)
        if not abs(sum(terms)) <= DYNAMIC_TOLERANCE * (1 + sum(map(abs, terms))):
            yield equation


def described(static: Static, row: int) -> str:
    key = static.keys[row]
    place = static.system.places[key]
    return (
        f"{key if key.startswith('equation ') else f'equation {key!r}'} ({place.file}:{place.line})"
    )


def cause(equations: Equations, guess: np.ndarray) -> str:
    """The `guess` is the file's own."""
    static, search = equations.static, Search(equations)
    if text := _undefined_for_good(equations, guess):
        return text
    found = search.run(guess)
    if found.culprit is None:
        for equation in failing_dynamic(equations, found.values):
            return f"No steady state: {equation.place}: {DYNAMIC}"
        values = listing(
            f"{n} = {x:.6g}" for n, x in zip(static.variables, found.values, strict=True)
        )
        return (
            "No steady state was found from the one at the file's own parameter values. There is "
            f"one with {values}. Put these parameter values into the file."
        )
    return _trend(equations, search, found) or _unsolved(static, found, guess)


def _undefined_for_good(equations: Equations, guess: np.ndarray) -> str:
    """A division by an expression in the parameters that is zero."""
    static = equations.static
    for row, residual in enumerate(static.residuals):
        for node in nodes_of([residual]):
            if node.op != "/" or static.sources.get(node.args[1], True):
                continue
            above, below = equations.value(list(node.args), np.where(guess == 0, 0.5, guess))
            if below == 0:
                names = [x.value for x in nodes_of([node.args[1]]) if x.op == "parameter"]
                where = f" at this value of {listing(names)}" * bool(names)
                what = "is 0/0" if above == 0 else "divides by zero"
                return (
                    f"No steady state: {described(static, row)} {what}{where}, whatever the guess. "
                    "Write its limit instead, such as log(c) for (c^(1-g) - 1)/(1-g) at g = 1, or "
                    "move the parameter a little."
                )
    return ""


def _trend(equations: Equations, search: Search, found: Found) -> str:
    """A variable whose level cancels from its own law of motion, or only scales it."""
    static, z, pattern = equations.static, found.values, search.pattern(found.values)
    for row in dict.fromkeys([found.culprit or 0, *range(len(z))]):
        for column in (i for i in static.reads[row] if static.variables[i] in static.lags[row]):
            is_alone = static.reads[row] == [column]
            if row != found.culprit and not is_alone:
                continue
            with np.errstate(all="ignore"):
                residual, size = equations.row(
                    row, dict(enumerate(z)) | {column: np.array([1.3, 2.9])}
                )
                shares = np.broadcast_to(residual / size, 2)
            is_bounded = is_alone and z[column] == 0 and column in static.reads[found.culprit or 0]
            scales = abs(shares[0]) > 1e-9 and np.isclose(*shares, rtol=1e-9, atol=0)
            if (row == found.culprit and (scales or not pattern[row, column])) or (
                scales and is_bounded
            ):
                return (
                    f"No steady state: {described(static, row)} gives '{static.variables[column]}' "
                    "a trend. Write the model in stationary variables, or declare the trend with "
                    "`trend_var`. If only this level drifts, give it any value in "
                    "`steady_state_model`, and write `steady(nocheck);`."
                )
    return ""


def _unsolved(static: Static, found: Found, guess: np.ndarray) -> str:
    row = found.culprit or 0
    names = [static.variables[i] for i in static.reads[row] if guess[i] == 0]
    names = [x for x in names if x not in (*static.system.auxiliary, *static.system.multipliers)]
    advice = "Check it and the parameters that it reads, or give a closer guess."
    if names:
        whom = listing(names) if guess.any() else "any variable"
        advice = (
            f"The file gives no guess for {whom}: add one in `initval`, or check the equation and "
            "the parameters that it reads."
        )
    return f"No steady state was found: {described(static, row)} cannot be made to hold. {advice}"
