"""A file that solves its model first, and reads its data further on."""

import math

from jaxpea.dynare.formulas import or_nan
from jaxpea.dynare.script import Script
from jaxpea.dynare.workspace import Overrides


def run_on(script: Script, overrides: Overrides) -> Script:
    """The same file, run up to the command that reads its data, if it gets there."""
    if (kind := script.file.observing) in (None, script.command):
        return script
    later = Script(script.file, overrides, until=kind)
    return later if later.command == kind else script


def changed(script: Script, later: Script) -> list[str]:
    """The parameters and the shocks that have other values by then."""
    if later is script:
        return []
    before, after = _numbers(script), _numbers(later)
    pairs = {name: (before.get(name, 0.0), after.get(name, 0.0)) for name in before | after}
    return [
        name
        for name, (a, b) in pairs.items()
        if not (math.isclose(a, b, rel_tol=1e-12) or (math.isnan(a) and math.isnan(b)))
    ]


def _numbers(script: Script) -> dict[str, float]:
    formulas = script.workspace.parameters() | script.workspace.levels("shock")
    formulas |= {f"stderr.{name}": x for name, x in script.shocks.stds().items()}
    formulas |= {f"corr.{a}.{b}": x for (a, b), x in script.shocks.correlations().items()}
    return {name: or_nan(x) for name, x in formulas.items()}
