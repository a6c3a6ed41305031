"""A .mod file as an ordinary `Model`."""

import functools
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxpea.dynare.equations import at_steady_state
from jaxpea.dynare.expressions import ZERO, Node, evaluate, summands
from jaxpea.dynare.final_values import FinalValues
from jaxpea.dynare.reader import MOVE_IT, ModFile
from jaxpea.dynare.system import System
from jaxpea.equilibrium.linearization import linearize
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.shocks import Normal
from jaxpea.errors import InputError, Status, listing


class Estimated(NamedTuple):
    """A row of `estimated_params`. An empty field is None."""

    initial: float | None
    low: float | None
    high: float | None
    prior: str | None
    prior_parameters: tuple[float | None, ...]


@jax.tree_util.register_static
class DynareModel(Model):
    """A `Model` read from a .mod file.

    Attributes:
        tex: TeX names.
        auxiliary: the variables added for long leads and lags, and for `EXPECTATION`.
        varobs: the observed variables.
        estimated_params: rows by `NAME`, `stderr.NAME` or `corr.NAME.NAME`.
        measurement_errors: standard deviations by observed variable.
        notice: what was skipped or assumed.
    """

    def __init__(self, path: Path, defines: Mapping[str, Any]) -> None:
        file = ModFile(path, defines)
        system, values = System(file), FinalValues(file)
        residuals = dict(
            zip(system.residuals, map(values.with_means, system.residuals.values()), strict=True)
        )
        integrands = {name: values.with_means(node) for node, name in system.integrands.items()}
        formulas = values.parameters([*residuals.values(), *integrands.values()])
        parameters = {name: _setting(formula) for name, formula in formulas.items()}
        levels = values.levels(system)
        correlations = {pair: f"corr.{'.'.join(pair)}" for pair in file.shocks.correlations()}
        for pair, formula in file.shocks.correlations().items():
            parameters[correlations[pair]] = _setting(values.known(formula))

        def equations(p: Any, now: Any, lag: Any, shock: Any, E: Any) -> dict[str, Any]:
            return _evaluated(residuals, p, {0: now, -1: lag, "shock": shock, "expected": E})

        def expectations(p: Any, now: Any, lead: Any) -> dict[str, Any]:
            return _evaluated(integrands, p, {0: now, 1: lead})

        self._places = {name: f"{place.file}:{place.line}" for name, place in system.places.items()}
        shocks = {
            name: Normal(
                std=_setting(values.known(file.shocks.std.get(name, ZERO))),
                mean=_setting(values.mean(name)),
            )
            for name in file.names("shock")
        }
        try:
            super().__init__(
                equations,
                expectations,
                parameters=parameters,
                steady_state=lambda p: _evaluated(levels, p, {}),
                shocks=shocks,
                correlations={
                    pair: lambda p, name=name: p[name] for pair, name in correlations.items()
                },
                name=path.stem,
                labels=file.labels,
            )
        except InputError as error:
            raise InputError(
                f"{path.name}: {str(error).partition('.py:')[2].partition(' ')[2] or error}"
            ) from None
        self._stated_std = {
            f"stderr.{name}": values.default(file.shocks.std.get(name)) or 0.0 for name in shocks
        }
        self.tex = file.tex
        self.auxiliary = tuple(system.auxiliary)
        self.varobs = tuple(file.varobs)
        self.estimated_params = {
            name: Estimated(
                values.default(row.initial),
                values.default(row.low),
                values.default(row.high),
                row.prior,
                tuple(map(values.default, row.prior_parameters)),
            )
            for name, row in file.estimated.items()
        }
        self.measurement_errors = {
            name: values.default(std) for name, std in file.shocks.std.items() if name not in shocks
        }
        self.notice = _notice(file, all(shock.std == 0 for shock in shocks.values()))
        if file.external or system.dynamic_only:
            self._check_steady_state(file, system, values)
        if self.notice:
            logging.getLogger("jaxpea").warning("%s: %s", path.name, self.notice)

    def _check_steady_state(self, file: ModFile, system: System, values: FinalValues) -> None:
        linear = linearize(self, throw=False)
        if linear.status == Status.NO_STEADY_STATE:
            if file.external:
                raise InputError(
                    f"{file.external.name} is not run, and the numerical search for the steady "
                    f"state failed. {MOVE_IT}"
                )
            return
        p = {**linear.parameters, "steady_state": linear.steady_state}
        for equation in system.dynamic_only:
            terms = evaluate(
                summands(values.with_means(at_steady_state(equation.residual))), _leaf(p, {})
            )
            if abs(sum(terms)) > 1e-5 * (1 + sum(map(abs, terms))):
                raise equation.place.error(
                    "this [dynamic] equation does not hold at the steady state of its [static] one."
                )


def _leaf(p: Any, groups: Mapping[Any, Any]) -> Callable[[Node], Any]:
    def value(node: Node) -> Any:
        match node.op:
            case "parameter":
                return p[node.value]
            case "steady":
                return p["steady_state"][node.value]
            case "expected":
                return groups["expected"][node.value]
        return groups["shock" if node.op == "shock" else node.value[1]][node.value[0]]

    return value


def _evaluated(formulas: Mapping[str, Node], p: Any, groups: Mapping[Any, Any]) -> dict[str, Any]:
    return dict(zip(formulas, evaluate(formulas.values(), _leaf(p, groups)), strict=True))


def _setting(formula: Node) -> Any:
    """A number, or the function of the parameters that derives it."""
    return formula.value if formula.op == "number" else functools.partial(_derived, formula)


def _derived(formula: Node, p: Any) -> Any:
    return evaluate([formula], _leaf(p, {}))[0]


def _notice(file: ModFile, calm: bool) -> str:
    skipped = [
        f"{n} MATLAB line(s)" if what == "MATLAB" else what for what, n in file.skipped.items()
    ]
    notes = [f"Skipped {listing(skipped, most=4)}."] * bool(skipped) + file.notes
    if calm and file.names("shock"):
        notes.append("No shock has a variance: set one with --stderr SHOCK=S.")
    return " ".join(notes)
