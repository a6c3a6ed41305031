"""The table of built-in functions, which the modules of `library/` fill."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class BuiltIn(NamedTuple):
    """`run` takes the machine and the arguments, and returns a value, a list of them or None.

    If it `counts`, it also takes the number of results that are `wanted`. It is given arguments
    that are unknown only if it `takes_unknown`.
    """

    run: Callable[..., Any]
    counts: bool = False
    takes_unknown: bool = False


BUILT_IN: dict[str, BuiltIn] = {}


def built_in(names: str, *, counts: bool = False, takes_unknown: bool = False) -> Callable[[F], F]:
    def register(function: F) -> F:
        BUILT_IN.update(dict.fromkeys(names.split(), BuiltIn(function, counts, takes_unknown)))
        return function

    return register


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


WITHOUT_EFFECT = _words("""
    disp display fprintf printf puts fputs fdisp fflush fclose fwrite warning skipline format more
    clc home beep pause tic toc drawnow diary echo who whos pkg rng rand randn set_dynare_seed
    dbstop dbclear keyboard rehash rmpath mkdir rmdir lasterr lastwarn dyntable dprintf profile
    figure close clf cla hold grid box axis plot plot3 semilogx semilogy loglog scatter bar area
    hist histogram surf mesh contour fill line stairs stem errorbar subplot title sgtitle xlabel
    ylabel zlabel legend text annotation xlim ylim xticks yticks xline yline colorbar colormap
    datetick set print saveas savefig orient shg validateattributes narginchk nargoutchk
    dynare_version model_diagnostics resid write_latex_definitions write_latex_parameter_table
    parpool datatomfile send_endogenous_variables_to_workspace send_irfs_to_workspace
    send_exogenous_variables_to_workspace set_dynare_threads
""")
"""Functions that change no variable when they stand alone. They are not run."""
