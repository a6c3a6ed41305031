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
    kind, version, archives, files = "posterior", 1, ("chains.npz", "mode.npz"), (SOLUTION,)

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        super().__init__(path, dict(identity=dict(identity)))

    def compare(self, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
        if not isinstance(theirs.get("identity"), dict):
            raise self.refusal("its posterior.json is damaged")
        self.require_same(theirs["identity"], ours["identity"])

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
