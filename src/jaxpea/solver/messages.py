"""What to tell a user about a solve that failed, or a result that deserves doubt."""

import numpy as np

from jaxpea.arrays import is_traced
from jaxpea.dynamics.accuracy import Accuracy
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.responses import Trouble
from jaxpea.equilibrium import diagnosis
from jaxpea.errors import Status, listing, warn
from jaxpea.solver.fixed_point import Outcome
from jaxpea.solver.plan import INACCURATE

FARTHEST = 1.75


def explain(law: LawOfMotion, outcome: Outcome) -> str:
    status, steps = Status(int(outcome.status)), int(outcome.iterations)
    if status == Status.CONVERGED:
        return f"Converged in {steps} iteration{'s' * (steps != 1)}."
    if int(law.economy.status) != Status.CONVERGED:
        return diagnosis.explain(law.economy)
    fault, reached = int(outcome.fault), float(outcome.reached)
    if status == Status.PERIOD_UNSOLVED:
        share = float(outcome.unsolved)
        where = f"{share:.0%}" if share >= 0.01 else "under 1%"
        cause = (
            f"A period cannot be solved: {law.structure.describe(fault)} is undefined, or has no "
            f"root, at {where} of the simulated states. Check that it can "
            "hold after a large shock, or add the constraint that keeps its variables in range."
        )
    elif status == Status.DIVERGED:
        cause = (
            f"The iteration diverges, most in {_worst(law, outcome)}. Shocks this large may leave "
            "the model without a stationary solution. Otherwise try another degree, or a homotopy "
            "from parameters that solve."
        )
    else:
        cause = (
            f"The iteration limit of {steps} was reached with {_worst(law, outcome)} still moving. "
            "Raise `max_steps`, try another degree, or use a homotopy from parameters that solve."
        )
    if status != Status.PERIOD_UNSOLVED and fault >= 0:
        cause += f" At some states {law.structure.describe(fault)} has no root."
    progress = f" It solves with shocks at {reached:.0%} of their size." if 0 < reached < 1 else ""
    return cause + progress + diagnosis.percent_hint(law.economy)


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
            f"{100 * float(trouble.unsolved):.2g}% of the periods of {what} could not be solved: "
            f"{law.structure.describe(int(trouble.fault))} is undefined there, or has no root."
        )
    elif float(trouble.reach) > FARTHEST:
        warn(
            f"{what.capitalize()} leaves the fitted region: it goes {float(trouble.reach):.1f} "
            "times as far as the points on which ψ was fitted. To be accurate there, solve with "
            "points=pea.ShortRuns(start) or a wider pea.Grid."
        )


def warn_of_errors(law: LawOfMotion, accuracy: Accuracy) -> None:
    if is_traced(accuracy):
        return
    verdict = "is inaccurate" if float(accuracy.log10_mean) > INACCURATE else "has gaps"
    if float(accuracy.unsolved) > 1e-6:
        advice = (
            f"With a probability of {100 * float(accuracy.unsolved):.2g}% a period has no "
            "solution. The shocks may be too large for the model."
        )
    elif float(accuracy.log10_mean) > INACCURATE:
        advice = "Try pea.refine, or a higher --degree."
    else:
        if hint := diagnosis.percent_hint(law.economy, diagnosis.ABSURD):
            warn(hint.strip())
        return
    warn(
        f"The solution converged but {verdict}: log10 errors are "
        f"{float(accuracy.log10_mean):.1f} on average and {float(accuracy.log10_max):.1f} at most. "
        + advice
        + diagnosis.percent_hint(law.economy)
    )
