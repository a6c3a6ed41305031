"""Whether chains agree and how much they hold, by BlackJAX's rank-normalised statistics."""

import numpy as np
from jaxtyping import Array, Float

from jaxpea.compilation import compiled

# The usual advice for these statistics: under 400, R-hat and the ESS are themselves unreliable.
LEAST_ESS, MOST_R_HAT = 400, 1.01


def diagnose(values: Float[np.ndarray, "chains draws p"]) -> tuple[np.ndarray, np.ndarray]:
    """The split R-hat and the bulk effective sample size of each parameter."""
    r_hat, ess = (np.asarray(x, float).reshape(-1) for x in _statistics(values))
    return r_hat, ess


def is_enough(r_hat: float, ess: float) -> bool:
    return r_hat < MOST_R_HAT and ess >= LEAST_ESS


@compiled()
def _statistics(values: Float[np.ndarray, "chains draws p"]) -> tuple[Array, Array]:
    from blackjax import diagnostics

    return diagnostics.rhat(values), diagnostics.ess_bulk(values)
