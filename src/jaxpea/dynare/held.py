"""What an estimate holds fixed, though the file computes it from an estimated parameter.

Dynare runs a file's assignments once. At each trial it runs only the steady state's own code again.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxpea.dynare.expressions import Node, leaves
from jaxpea.dynare.final_values import FinalValues
from jaxpea.dynare.script import Script
from jaxpea.equilibrium.structure import BRANCH


class Dependence(NamedTuple):
    """What each derived parameter `reads`, in the order of evaluation.

    Dynare refuses a file whose `shocks` block names an estimated parameter. Here the shock follows
    it, as its writer must have meant, so `named` holds the names in those blocks.
    """

    reads: dict[str, set[str]]
    recomputed: set[str]
    named: set[str]

    @classmethod
    def of(cls, script: Script, values: FinalValues, formulas: Mapping[str, Node]) -> "Dependence":
        closed_form, shocks = script.steady_states.closed_form, script.shocks
        recomputed = {name for name, x in values.versions.items() if x in closed_form.assigned}
        recomputed |= {f"{BRANCH}{x.file}:{x.line}" for x in closed_form.tested}
        reads = {n: {leaf.value for leaf in leaves([x], "parameter")} for n, x in formulas.items()}
        named = shocks.named | {f"stderr.{name}" for name in shocks.stds()}
        return cls(reads, recomputed, named)

    def held(self, free: Collection[str], given: Collection[str]) -> list[str]:
        moved, held = set(free), []
        for name, read in self.reads.items():
            if name in free or name in given or moved.isdisjoint(read):
                continue
            moved.add(name)
            follows = name.startswith(("stderr.", "corr.")) and read & self.named & {*free}
            if name not in self.recomputed and not follows:
                held.append(name)
        return held
