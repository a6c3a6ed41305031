"""What a model's file says about its data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Observation(NamedTuple):
    """Plain values, so that two readings of one file are equal.

    Attributes:
        varobs: the observed variables.
        errors: the standard deviation of each measurement error, by variable. One that stands
            only in `estimated_params` has its initial value.
        error_correlations: two variables, and the correlation of their measurement errors.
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
        unfollowed: the options that would change a likelihood, and are not followed.
        fault: why the options cannot be followed. It is raised only when data are read.
    """

    varobs: tuple[str, ...] = ()
    errors: tuple[tuple[str, float], ...] = ()
    error_correlations: tuple[tuple[str, str, float], ...] = ()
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
    unfollowed: tuple[str, ...] = ()
    fault: str = ""

    @property
    def sample_options(self) -> str:
        """Those that choose among the periods, as the file writes them."""
        first = self.first_date or (self.first_obs > 1 and self.first_obs)
        options = dict(first_obs=first, nobs=self.nobs, last_obs=self.last_date)
        return ", ".join(f"{name}={value}" for name, value in options.items() if value)
