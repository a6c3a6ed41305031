"""Let a caller replace a built-in model's default parameters."""

from collections.abc import Mapping
from typing import Any

from jaxpea.equilibrium.names import Layout


def defaults(changes: Mapping[str, Any], **values: Any) -> dict[str, Any]:
    Layout.of(values).check("parameter", changes)
    return values | dict(changes)
