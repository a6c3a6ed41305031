"""Each parameter's posterior, against its prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpea.errors import require_count
from jaxpea.estimation.likelihood.bayes import Posterior
from jaxpea.estimation.likelihood.priors import Prior
from jaxpea.plot import evaluation
from jaxpea.plot.panels import DARK, LIGHT, Names, Panels, chosen, legend_text
from jaxpea.plot.text import Renamed, Titles

# The share of draws at each end that does not set the range, so that no stray draw squeezes it.
_TAIL = 0.001
# The prior is shown this many standard deviations about its mean, but at most this many times the
# posterior's range beyond it, or the posterior would be a spike.
_PRIOR_STDS, _MOST_BEYOND = 2.5, 1.5
# A prior can be infinite at an end, so it is cut off at this multiple of the posterior's peak.
_TALLEST_PRIOR = 2.0
_PRIOR_POINTS = 300


def posterior(
    result: Posterior,
    parameters: Names = None,
    *,
    bins: int = 25,
    label: str | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    """A histogram of each parameter's draws, with its prior and its mode.

    Args:
        label: names the histogram in the legend, to compare posteriors on the same axes.
    """
    evaluation.require(result, Posterior)
    parts = result.draws, result.priors, result.mode.parameters
    return posterior_figure(*parts, parameters, bins=bins, label=label, labels=labels, ax=ax)


def posterior_figure(
    draws: Mapping[str, Any],
    priors: Mapping[str, Prior],
    mode: Mapping[str, float],
    parameters: Names = None,
    *,
    bins: int = 25,
    label: str | None = None,
    labels: Renamed = None,
    ax: Any = None,
) -> Any:
    require_count("bins", bins)
    names = list(chosen("parameter", parameters, dict.fromkeys(draws, ()), draws))
    titles, figure = Titles(None, labels), Panels(ax, len(names))
    for one, name in zip(figure.axes, names, strict=True):
        values = np.ravel(np.asarray(draws[name], float))
        counts, edges = np.histogram(values, bins, tuple(np.quantile(values, [_TAIL, 1 - _TAIL])))
        density = counts / len(values) / np.diff(edges)
        (line,) = one.plot(
            np.repeat(edges, 2),
            np.pad(np.repeat(density, 2), 1),
            label=legend_text(label or "posterior"),
        )
        one.stairs(density, edges, fill=True, color=line.get_color(), alpha=0.2)
        peak = density.max()
        if name in priors:
            tallest = _draw_prior(one, priors[name], edges[0], edges[-1])
            peak = np.clip(tallest, peak, _TALLEST_PRIOR * peak)
        if name in mode:
            one.axvline(float(mode[name]), color=DARK, linestyle="--", linewidth=1, label="mode")
        earlier = 0 if one.get_autoscaley_on() else one.get_ylim()[1]
        one.set_ylim(0, max(1.05 * peak, earlier))
    return figure.finish(parameters, [*map(titles, names)], y="density")


def _draw_prior(ax: Axes, prior: Prior, least: float, most: float) -> float:
    """Around a posterior from `least` to `most`. Returns its greatest height."""
    beyond, reach = _MOST_BEYOND * (most - least), _PRIOR_STDS * prior.std
    left = np.clip(max(prior.mean - reach, prior.support[0]), least - beyond, least)
    right = np.clip(min(prior.mean + reach, prior.support[1]), most, most + beyond)
    x = np.linspace(left, right, _PRIOR_POINTS + 2)[1:-1]
    density = np.exp(np.asarray(prior.log_density(x)))
    ax.plot(x, density, color=LIGHT, label="prior", zorder=1)
    return float(density.max())
