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
        presample: how many of them only start the filter.
        prefilter: whether each series is demeaned.
        loglinear: whether the logs of the variables are observed.
        logdata: with `loglinear`, whether the data are logs already.
        trends: by variable, the function from the parameters to the slope of its trend.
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
    presample: int = 0
    prefilter: bool = False
    loglinear: bool = False
    logdata: bool = False
    trends: tuple[tuple[str, Callable[[Mapping[str, Any]], Any]], ...] = ()
    fault: str = ""
