"""Whether chains agree and how much they hold, by ArviZ's rank-normalised statistics."""

import numpy as np
from jaxtyping import Float

# The usual advice for these statistics: under 400, R-hat and the ESS are themselves unreliable.
LEAST_ESS, MOST_R_HAT = 400, 1.01


def diagnose(values: Float[np.ndarray, "chains draws p"]) -> tuple[np.ndarray, np.ndarray]:
    """The split R-hat and the bulk effective sample size of each parameter."""
    # BlackJAX has these too, but takes seconds to compile them for each number of draws.
    from arviz_stats.base import array_stats  # pyright: ignore[reportPrivateImportUsage]

    chains, draws, size = values.shape
    values = values.astype(float)
    # R-hat needs two chains, so a lone one is compared with itself.
    several = values if chains > 1 else values[0, draws % 2 :].reshape(2, -1, size)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = array_stats.rhat(several, chain_axis=0, draw_axis=1, method="rank")
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1, method="bulk")
    # Chains that never moved have no R-hat, and would be credited with every draw.
    return np.asarray(r_hat), np.where(np.isnan(r_hat), 0.0, ess)


def is_enough(r_hat: float, ess: float) -> bool:
    return r_hat < MOST_R_HAT and ess >= LEAST_ESS
