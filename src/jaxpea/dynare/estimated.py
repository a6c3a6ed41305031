"""The `estimated_params` blocks."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxpea.dynare.expressions import Node, apply, number
from jaxpea.dynare.formulas import Unknowable, numeric
from jaxpea.dynare.parsing import fields_of
from jaxpea.dynare.scanner import Statement
from jaxpea.dynare.workspace import Workspace
from jaxpea.errors import unknown


class Row(NamedTuple):
    """Formulas, or None where a field is empty."""

    initial: Node | None = None
    low: Node | None = None
    high: Node | None = None
    prior: str | None = None
    prior_parameters: tuple[Node | None, ...] = ()

    @property
    def start(self) -> Node | None:
        """Where Dynare would begin: the initial value, or else the prior's mean."""
        mean = self.initial or next(iter(self.prior_parameters), None)
        low, high = self._support
        return (low + high) / number(2) if low and high and not mean else mean

    @property
    def fault(self) -> str:
        """Why one of its fields has no value."""
        try:
            for field in filter(None, (self.initial, self.low, self.high, *self.prior_parameters)):
                numeric(field)
        except Unknowable as error:
            return str(error)
        return ""

    @property
    def bounds(self) -> tuple[Node | None, Node | None]:
        """Those that are stated, within any support that is stated for the prior."""
        low, high = (
            apply(op, own, end) if own and end else own or end
            for op, own, end in zip(
                ("max", "min"), (self.low, self.high), self._support, strict=True
            )
        )
        return low, high

    @property
    def _support(self) -> tuple[Node | None, Node | None]:
        mean, std, low, high, *_ = *self.prior_parameters, None, None, None, None
        if self.prior == "uniform_pdf" and mean and std and not (low and high):
            return mean - number(3**0.5) * std, mean + number(3**0.5) * std
        # Dynare 5.3 reads the ends of other priors, and then uses only a positive one's shift.
        has_ends = self.prior in ("beta_pdf", "uniform_pdf")
        return None if self.prior == "normal_pdf" else low, high if has_ends else None


def read_rows(
    statement: Statement,
    rows: dict[str, Row],
    kinds: Mapping[str, str],
    workspace: Workspace,
) -> None:
    """Update `rows`, which are named `NAME`, `stderr.NAME` or `corr.NAME.NAME`."""
    block, options, body = statement
    if "overwrite" in options.text.lower():
        rows.clear()
    for span in body:
        head = re.match(
            r"(?i)(?:(stderr)\s+(\w+)|(corr)\s+(\w+)\s*,\s*(\w+)|(\w+))\s*(?:,|$)", span.text
        )
        if not head:
            raise span.error("syntax error: expected a parameter, `stderr NAME` or `corr A, B`.")
        names = [name for name in (head[2], head[4], head[5], head[6]) if name]
        for name in names:
            if name not in kinds and name != "dsge_prior_weight":
                raise span.error(unknown("name", name, kinds), span.text.index(name))
        order = sorted(names, key=[*kinds, "dsge_prior_weight"].index)
        key = ".".join([word.lower() for word in (head[1], head[3]) if word] + order)
        fields = fields_of(span.after(head.end()))
        shape = next(
            (i for i, f in enumerate(fields) if f.text.strip().lower().endswith("_pdf")),
            len(fields),
        )
        values = [
            None if i == shape or f.text.strip().lower() in ("", "nan") else workspace.read_text(f)
            for i, f in enumerate(fields)
        ]
        initial, low, high, *_ = *values[:shape], None, None, None
        row = rows.get(key, Row())
        if block == "estimated_params_remove":
            rows.pop(key, None)
        elif block == "estimated_params_init":
            rows[key] = row._replace(initial=initial)
        elif block == "estimated_params_bounds":
            rows[key] = row._replace(low=initial, high=low)
        else:
            prior = fields[shape].text.strip().lower() if shape < len(fields) else None
            rows[key] = Row(initial, low, high, prior, tuple(values[shape + 1 :]))
