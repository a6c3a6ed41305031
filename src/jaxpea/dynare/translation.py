"""A .mod file as an ordinary `Model`."""

import functools
import logging
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxpea.dynare.equations import at_steady_state
from jaxpea.dynare.expressions import ZERO, Node, apply, evaluate, fold, leaves, rewrite, summands
from jaxpea.dynare.reader import MOVE_IT, ModFile
from jaxpea.dynare.system import System
from jaxpea.dynare.values import require_known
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
        system, values = System(file), _Values(file)
        residuals = dict(
            zip(system.residuals, map(values.with_means, system.residuals.values()), strict=True)
        )
        integrands = {name: values.with_means(node) for node, name in system.integrands.items()}
        parameters = values.parameters([*residuals.values(), *integrands.values()])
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

    def _check_steady_state(self, file: ModFile, system: System, values: "_Values") -> None:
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


class _Values:
    """A file's final values, checked as the model asks for them."""

    def __init__(self, file: ModFile) -> None:
        self._file = file
        self._formulas = file.workspace.formulas()
        self._numbers: dict[Node, Node] = {}
        for name, formula in self._formulas.items():
            self._numbers[Node("parameter", value=name)] = self._number(formula)

    def _number(self, formula: Node) -> Node:
        return fold([formula], lambda n, args: apply(n.op, *args) if args else n, self._numbers)[0]

    def default(self, formula: Node | None) -> float | None:
        value = formula and self._number(self._file.workspace.settle(formula))
        return value.value if value and value.op == "number" else None

    def known(self, formula: Node) -> Node:
        return require_known(self._file.workspace.settle(formula))

    def mean(self, shock: str) -> Node:
        return self.known(self._file.levels.get(shock, ZERO))

    def with_means(self, node: Node) -> Node:
        """The steady state of a shock is its mean."""
        kinds = self._file.kinds
        return rewrite(
            node,
            lambda n: (
                self.mean(n.value) if n.op == "steady" and kinds.get(n.value) == "shock" else n
            ),
        )

    def parameters(self, equations: list[Node]) -> dict[str, Any]:
        """Those that have a value. One that the equations need must."""
        declared = self._file.workspace.declared
        for leaf in leaves(equations, "parameter"):
            if leaf.value not in self._formulas:
                raise declared[leaf.value].error(
                    f"the parameter '{leaf.value}' is never given a value."
                )
            require_known(self._formulas[leaf.value])
        needed = {
            leaf.value for leaf in leaves([*equations, *self._formulas.values()], "parameter")
        }
        levels = [
            *self._file.levels.values(),
            *self._file.shocks.std.values(),
            *self._file.shocks.correlations().values(),
        ]
        needed |= {
            leaf.value for leaf in leaves(map(self._file.workspace.settle, levels), "parameter")
        }
        parameters = {}
        for name, formula in self._formulas.items():
            value = self._numbers[Node("parameter", value=name)]
            if value.op == "number" and (
                math.isfinite(value.value) or (name in needed and formula is not value)
            ):
                parameters[name] = _setting(formula)
            elif value.op == "number" and name in needed:
                raise declared[name].error(
                    f"the parameter '{name}' is {value.value}. It must be finite."
                )
        return parameters

    def levels(self, system: System) -> dict[str, Node]:
        file = self._file
        levels = {name: self.known(file.levels.get(name, ZERO)) for name in file.names("variable")}

        def level(leaf: Node) -> Node:
            name = leaf.value if leaf.op == "steady" else leaf.value[0] if leaf.dated else None
            return leaf if name is None else levels[name] if name in levels else self.mean(name)

        for name, formula in system.auxiliary.items():
            levels[name] = rewrite(formula, level)
        return levels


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
