"""A run of the sampler on disk, and how it is told from another."""

import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

from jaxpea.errors import listing
from jaxpea.storage.store import Store

SOLUTION = "solution.npz"
# A longer value, such as a hash, would tell a reader nothing.
_LONGEST_SHOWN = 24


class PosteriorStore(Store):
    """`as_in_format_1` is the identity that the same call had before densities were corrected.

    Attributes:
        is_format_1: whether an earlier release began the run.
        correction: how its density differs from today's, if it does. It is then only read.
    """

    kind, version, archives, files = "posterior", 2, ("chains.npz", "mode.npz"), (SOLUTION,)

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Mapping[str, Any],
        as_in_format_1: Mapping[str, Any] | None = None,
    ) -> None:
        self._as_in_format_1, self.is_format_1, self.correction = as_in_format_1, False, ""
        super().__init__(path, dict(identity=dict(identity)))

    def compare(self, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
        if not isinstance(theirs.get("identity"), dict):
            raise self.refusal("its posterior.json is damaged")
        self.is_format_1 = theirs["version"] == 1
        stored, own = theirs["identity"], ours["identity"]
        if not (self.is_format_1 and (earlier := self._as_in_format_1)):
            return self.require_same(stored, own)
        # Format 1 also listed the correlations that follow from a file's covariances.
        values = stored.get("values", {}).items()
        kept = {n: x for n, x in values if n in earlier["values"] or not n.startswith("corr.")}
        self.require_same(stored := stored | dict(values=kept), earlier)
        if differences := list(_differences(stored, own)):
            self.correction = f"it differs in {listing(differences, 6)}"

    def require_same(self, theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
        if differences := list(_differences(theirs, json.loads(json.dumps(dict(ours))))):
            raise self.refusal(f"it holds another run, which differs in {listing(differences, 6)}")


def _differences(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> Iterator[str]:
    for key in {**ours, **theirs}:
        there, here = theirs.get(key), ours.get(key)
        if isinstance(there, dict) and isinstance(here, dict):
            yield from (f"{key}: {inner}" for inner in _differences(there, here))
            continue
        # As text, NaN equals itself.
        there, here = (json.dumps(value, sort_keys=True) for value in (there, here))
        if there != here:
            is_short = max(len(there), len(here)) <= _LONGEST_SHOWN
            yield f"{key} ({there} there, {here} here)" if is_short else key
