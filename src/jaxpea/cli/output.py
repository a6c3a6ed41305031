"""Results as tables on the terminal, as JSON, and as CSV files."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxpea.errors import visible


class Escaping:
    """A stream that spells out control characters, whichever user's text they come from."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        self.stream.write(visible(text, keep="\n"))
        return len(text)

    def flush(self) -> None:
        self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(_plain(document), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def rows_of(frame: Any) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The header and the rows of a pandas frame, with its index in front."""
    flat = frame.reset_index(allow_duplicates=True)
    return [*map(str, flat.columns)], list(flat.itertuples(index=False, name=None))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 6) -> None:
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, title in enumerate(header):
        words = all(isinstance(row[i], str) for row in rows)
        table.add_column(
            Text(visible(title)), justify="left" if words else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(_cell(value, digits)) for value in row))
    # The cells are spelt out already, and Rich's own codes must pass.
    console = Console(file=sys.stdout.stream if isinstance(sys.stdout, Escaping) else None)
    if not console.is_terminal:
        console.width = 200
    console.print()
    console.print(table)


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, str):
        return visible(value)
    return f"{float(value):.{digits}g}" if np.isfinite(value) else "-"
