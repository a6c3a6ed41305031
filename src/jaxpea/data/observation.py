"""What a model's file says about its data."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

FilterStart = Literal["stationary", "diffuse", "wide", "steady"]


class Spell(NamedTuple):
    """Periods of the data in which a shock has another size, or its own size times a scale."""

    shock: str
    first: int
    last: int
    size: float
    is_scale: bool


class Estimation(NamedTuple):
    """What an `estimation` command does with its likelihood.

    Attributes:
        samples: whether it draws from the posterior, if there are priors.
        searches: whether it looks for the mode, or takes its initial values as that.
        mode_file: the path of a file that holds those values.
        prior_tail: the probability that `prior_trunc` cuts from each end of each prior.
        fault: why it cannot be followed.
    """

    place: str
    samples: bool = True
    searches: bool = True
    mode_file: str = ""
    prior_tail: float = 0.0
    fault: str = ""


class Later(NamedTuple):
    """The `model` of a file that has `changed` some values by the time that it reads its data.

    The user has `chosen` these others.
    """

    model: Any
    changed: tuple[str, ...]
    chosen: tuple[str, ...]


class Observation(NamedTuple):
    """Plain values, so that two readings of one file are equal.

    Attributes:
        varobs: the observed variables.
        errors: the standard deviation of each measurement error, by variable. One that stands
            only in `estimated_params` has its initial value.
        error_correlations: two variables, and the correlation of their measurement errors.
        error_covariances: the same for a covariance that stays while their sizes are estimated.
        command: the place of the command that gave the options below, such as "us.mod:40".
        folder: where a relative `datafile` is looked for.
        first_obs: the first period to use, counted from 1.
        nobs: how many to use, or None for all that follow.
        first_date: in place of `first_obs`, as the `data` command has it, such as "1980Q1".
        last_date: likewise, in place of `nobs`.
        presample: how many of them only start the filter.
        prefilter: whether each series is demeaned.
        loglinear: whether the logs of the variables are observed.
        logdata: with `loglinear`, whether the data are logs already.
        trends: by variable, the function from the parameters to the slope of its trend.
        start: where the filter starts, as `History` explains.
        spells: those of `heteroskedastic_shocks`, if the command asks for them.
        refusal: why no likelihood can be had as the command asks. Moments can.
        later: of a solution that has the values of an earlier command.
        fault: why the options cannot be followed. It is raised only when data are read.
    """

    varobs: tuple[str, ...] = ()
    errors: tuple[tuple[str, float], ...] = ()
    error_correlations: tuple[tuple[str, str, float], ...] = ()
    error_covariances: tuple[tuple[str, str, float], ...] = ()
    command: str = ""
    folder: str = ""
    datafile: str = ""
    xls_sheet: str = ""
    xls_range: str = ""
    first_obs: int = 1
    nobs: int | None = None
    first_date: str = ""
    last_date: str = ""
    presample: int = 0
    prefilter: bool = False
    loglinear: bool = False
    logdata: bool = False
    trends: tuple[tuple[str, Callable[[Mapping[str, Any]], Any]], ...] = ()
    start: FilterStart = "stationary"
    spells: tuple[Spell, ...] = ()
    refusal: str = ""
    later: Later | None = None
    fault: str = ""

    def with_errors(self, values: Mapping[str, float]) -> "Observation":
        """`values` are named `stderr.NAME` or `corr.NAME.NAME`."""
        named = {tuple(key.split(".")[1:]): x for key, x in values.items()}
        sizes = dict(self.errors) | {key[0]: x for key, x in named.items() if len(key) == 1}
        pairs = {(a, b): x for a, b, x in self.error_correlations} | named
        return self._replace(
            errors=tuple(sizes.items()),
            error_correlations=tuple((*key, x) for key, x in pairs.items() if len(key) == 2),  # pyright: ignore[reportArgumentType]
        )

    @property
    def sample_options(self) -> str:
        """Those that choose among the periods, as the file writes them."""
        first = self.first_date or (self.first_obs > 1 and self.first_obs)
        options = dict(first_obs=first, nobs=self.nobs, last_obs=self.last_date)
        return ", ".join(f"{name}={value}" for name, value in options.items() if value)
