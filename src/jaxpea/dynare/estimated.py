"""The `estimated_params` blocks."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxpea.dynare.expressions import Node
from jaxpea.dynare.source import Span
from jaxpea.dynare.values import Workspace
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
        return self.initial or next(iter(self.prior_parameters), None)


def read_rows(
    block: str,
    body: tuple[Span, ...],
    rows: dict[str, Row],
    kinds: Mapping[str, str],
    workspace: Workspace,
) -> None:
    """Update `rows`, which are named `NAME`, `stderr.NAME` or `corr.NAME.NAME`."""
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
        fields = _fields(span.after(head.end()))
        shape = next(
            (i for i, f in enumerate(fields) if f.text.strip().lower().endswith("_pdf")),
            len(fields),
        )
        values = [
            workspace.read_text(f) if f.text.strip() and i != shape else None
            for i, f in enumerate(fields)
        ]
        initial, low, high, *_ = *values[:shape], None, None, None
        row = rows.get(key, Row())
        if block == "estimated_params_init":
            rows[key] = row._replace(initial=initial)
        elif block == "estimated_params_bounds":
            rows[key] = row._replace(low=initial, high=low)
        else:
            prior = fields[shape].text.strip().lower() if shape < len(fields) else None
            rows[key] = Row(initial, low, high, prior, tuple(values[shape + 1 :]))


def _fields(span: Span) -> list[Span]:
    fields, depth, start = [], 0, 0
    for at, character in enumerate(span.text + ","):
        depth += (character == "(") - (character == ")")
        if character == "," and (depth == 0 or at == len(span.text)):
            fields.append(span.after(start, at))
            start = at + 1
    return fields
