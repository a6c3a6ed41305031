"""What to tell a user about a solve that failed, or a result that deserves doubt."""

import numpy as np
from jaxtyping import Array

from jaxpea.dynamics.accuracy import Accuracy
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.responses import Trouble
from jaxpea.equilibrium import diagnosis
from jaxpea.errors import Status, listing, warn
from jaxpea.runtime import is_traced
from jaxpea.solver.better_rule import is_at_fault
from jaxpea.solver.fixed_point import Outcome
from jaxpea.solver.found import Found
from jaxpea.solver.method import Advice, Route
from jaxpea.solver.plan import INACCURATE, WORST_AT_A_KINK, WORST_RESCUE
from jaxpea.solver.verdict import NEGLIGIBLE_GAPS, fits_closely

FARTHEST = 1.75
_FEWEST_CHANGES = 5
_KEEP_IN_RANGE = (
    "check that the equation can hold after a large shock, or add the constraint that keeps its "
    "variables in range."
)
_NOT_FALLING = "The error had stopped falling, so more time is unlikely to help."
_RULE_AT_FAULT = (
    "The rule for integration is at fault. If you chose `integration`, leave it out or give it "
    "more nodes. A comparison inside an expectation is integrated best by its formula, such as a "
    "normal distribution function."
)


def explain(found: Found, route: Route) -> str:
    law, outcome = found.law, found.outcome
    status, steps = Status(int(outcome.status)), int(outcome.iterations)
    if status == Status.CONVERGED and not steps:
        return "Converged at once: the model is linear, so its first-order solution is exact."
    if status == Status.CONVERGED:
        return f"Converged in {steps} iteration{'s' * (steps != 1)}."
    if status == int(law.economy.status):
        return diagnosis.explain(law.economy)
    fault, reached = int(outcome.fault), float(outcome.reached)
    cause = _cause(status, found, route.advice(law.structure))
    if status not in (Status.PERIOD_UNSOLVED, Status.SPURIOUS) and fault >= 0:
        cause += f" At some states {law.structure.describe(fault)} has no root."
    if 0 < reached < 1:
        cause += f" It solves with shocks at {reached:.0%} of their size."
    if int(law.economy.status) != Status.CONVERGED:
        cause += " The model has no first-order solution either, and `jaxpea check` says why."
    elif not _percent_hint(law):
        cause += diagnosis.largest_move(law.linearised(), diagnosis.ABSURD)
    return cause + _percent_hint(law)


def doubt(found: Found) -> str:
    """What the spot check has against a solution. Under `jit` no warning could say so."""
    if not (error := float(found.check.error)) > 10**INACCURATE:
        return ""
    advice = "" if not is_at_fault(found) else ", mostly from the rule for integration"
    return f" On a few of its points the error is {error:.0e}{advice}: see `accuracy()`."


def _cause(status: Status, found: Found, advice: Advice) -> str:
    law, outcome = found.law, found.outcome
    if status == Status.PERIOD_UNSOLVED:
        share = float(outcome.unsolved)
        where = f"{share:.0%}" if share >= 0.01 else "under 1%"
        return (
            f"A period cannot be solved: {law.structure.describe(int(outcome.fault))} is "
            f"undefined, or has no root, at {where} of the simulated states. "
        ) + _in_doubt(outcome)
    if status in (Status.TIME_LIMIT, Status.WORK_LIMIT):
        steps = int(outcome.iterations)
        fit = f", with an error of {float(outcome.misfit):.0e} in the fit" * (steps > 0)
        what, limit = "Time", "A longer"
        if status == Status.WORK_LIMIT:
            what, limit = "The default allowance of work", "In its place, a"
        more = f"{limit} `time_limit` (--time-limit) lets the search go on."
        more = more if _may_be_falling(found.history) else _NOT_FALLING
        return f"{what} ran out after {steps} iteration{'s' * (steps != 1)}{fit}. {more}"
    if status == Status.SPURIOUS:
        return (
            f"The fixed point is spurious: {_worst(law, outcome)} takes the opposite sign of its "
            "steady state, as a present value does when risk has made the true one infinite. Solve "
            "with a smaller `shock_scale`, and see whether it grows without bound as the shocks do."
        ) + ("" if fits_closely(outcome) else advice.fits_poorly)
    if status == Status.RUNS_AWAY:
        return (
            "The iteration settled, but a simulation of the result runs far from the states on "
            f"which ψ was fitted. {advice.runs_away}"
        )
    if status == Status.DIVERGED:
        return f"The iteration diverges, most in {_worst(law, outcome)}. {advice.diverges}"
    return (
        f"The iteration limit of {int(outcome.iterations)} was reached with {_worst(law, outcome)} "
        f"still moving. {advice.stops_early}"
    )


def _in_doubt(outcome: Outcome) -> str:
    """A period that fails under a ψ that fits speaks of the model, and otherwise of ψ."""
    misfit = float(outcome.misfit)
    # Where smaller shocks have solved, a rougher fit is evidence enough.
    if misfit < 10 ** (WORST_RESCUE if float(outcome.reached) > 0 else INACCURATE):
        return f"The model is in doubt: {_KEEP_IN_RANGE}"
    fit = f"ψ still erred by {misfit:.0e}" if np.isfinite(misfit) else "No ψ had been fitted yet"
    return (
        f"{fit}, so the solver is in doubt as much as the model. Try a smaller `shock_scale`, and "
        f"that solution as `start`. If that fails too, {_KEEP_IN_RANGE}"
    )


def _may_be_falling(history: Array) -> bool:
    """Whether the last changes in ψ are below those before, or there are too few to tell.

    The first ones say nothing, since they may be of smaller shocks.
    """
    changes = np.asarray(history)[np.isfinite(history)]
    _, before, last = np.array_split(changes, 3)
    return len(last) < _FEWEST_CHANGES or bool(last.min() < before.min())


def _percent_hint(law: LawOfMotion, least: float = diagnosis.LARGE) -> str:
    has_first_order = int(law.economy.status) == Status.CONVERGED
    return diagnosis.percent_hint(law.linearised(), least) if has_first_order else ""


def _worst(law: LawOfMotion, outcome: Outcome) -> str:
    return law.structure.describe(law.structure.equations.size + int(outcome.slowest))


def warn_of_trouble(law: LawOfMotion, trouble: Trouble, what: str) -> None:
    if is_traced(trouble):
        return
    if np.asarray(trouble.undefined).any():
        names = np.array(law.structure.variables.labels)[np.asarray(trouble.undefined)]
        warn(
            f"Undefined in some periods of {what}, and so NaN: {listing(names)}. "
            "A log of something that falls below zero is the usual cause."
        )
    if float(trouble.unsolved) > 0:
        warn(
            f"{100 * float(trouble.unsolved):.3g}% of the periods of {what} could not be solved: "
            f"{law.structure.describe(int(trouble.fault))} is undefined there, or has no root. If "
            "it starts far from the steady state, solve with points=pea.ShortRuns(start)."
        )
    elif float(trouble.reach) > FARTHEST and not law.is_first_order:
        warn(
            f"{what.capitalize()} leaves the fitted region: it goes {float(trouble.reach):.1f} "
            "times as far as the points on which ψ was fitted. To be accurate there, solve with "
            "points=pea.ShortRuns(start) or a wider pea.Grid."
        )


def warn_of_errors(found: Found, route: Route, accuracy: Accuracy) -> None:
    law = found.law
    if is_traced(accuracy):
        return
    verdict = "is inaccurate" if float(accuracy.log10_mean) > INACCURATE else "has gaps"
    if float(accuracy.unsolved) > NEGLIGIBLE_GAPS:
        advice = (
            f"With a probability of {100 * float(accuracy.unsolved):.2g}% a period has no "
            "solution. The shocks may be too large for the model."
        )
    elif float(accuracy.log10_mean) > INACCURATE and is_at_fault(found):
        advice = _RULE_AT_FAULT
    elif float(accuracy.log10_mean) > INACCURATE:
        advice = route.advice(law.structure).is_inaccurate
    elif law.structure.kinked > route.follows_kinks and accuracy.log10_max > WORST_AT_A_KINK:
        verdict = "misses a kink"
        advice = "Results near a constraint may be off, though the mean error is small."
    else:
        if route.needs_first_order(law.structure) and (
            hint := _percent_hint(law, diagnosis.ABSURD)
        ):
            warn(hint.strip())
        return
    warn(
        f"The solution converged but {verdict}: log10 errors are "
        f"{float(accuracy.log10_mean):.1f} on average and {float(accuracy.log10_max):.1f} at most. "
        + advice
        + _percent_hint(law)
    )
