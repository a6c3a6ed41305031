"""A sweep on disk: what it is, in sweep.json, and each finished chunk in a file of its own."""

import csv
import hashlib
import json
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpea.batch.design import Design
from jaxpea.batch.lanes import Job
from jaxpea.equilibrium.economy import resolve_parameters
from jaxpea.equilibrium.identity import agree, fingerprint, identity_of, is_same_model, wiggle
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import warn
from jaxpea.numerics.arrays import real
from jaxpea.reporting.spreadsheets import write_csv
from jaxpea.runtime import compiled
from jaxpea.solver.method import Choices
from jaxpea.solver.storage import described
from jaxpea.storage import inputs
from jaxpea.storage.folder import Folder
from jaxpea.storage.store import DamagedArchive, Store

RESULTS = "results.csv"

_DIFFERENCES = dict(
    names="another model",
    precision="another precision",
    swept="other parameters swept",
    points="other points",
    fixed="other values of the fixed parameters",
    method="another method",
    seed="another seed",
    statistics="other statistics",
)


def identify(
    job: Job, settings: Settings, choices: Choices, design: Design, statistics: dict[str, Any]
) -> dict[str, Any]:
    structure, swept = job.structure, np.concatenate(job.selection.places)
    given = np.asarray(settings.given) > 0
    given[swept] = False
    labelled = zip(structure.parameters.labels, np.asarray(settings.values).tolist(), strict=True)
    typical = np.median(np.nan_to_num(design.values, posinf=0, neginf=0), axis=0)
    probe, parameters, guess = _probe(structure, job.selection.into(settings, typical))  # pyright: ignore[reportArgumentType]
    points = np.where(np.isnan(design.values), np.nan, design.values + 0.0).astype("<f8")
    return {
        "model": structure.name,
        "names": [
            x.listed() for x in (structure.variables, structure.shocks, structure.parameters)
        ],
        "precision": real().name,
        "swept": job.selection.names,
        "points": {"count": len(points), "sha256": hashlib.sha256(points.tobytes()).hexdigest()},
        "fixed": dict(pair for pair, chosen in zip(labelled, given, strict=True) if chosen),
        "method": _described(choices),
        "seed": job.seed,
        "statistics": list(statistics.items()),
        "probe": [x if np.isfinite(x) else None for x in probe.tolist()],
        "identity": identity_of(structure, parameters, guess),
    }


def name_of(choices: Choices) -> str:
    """A text that tells methods apart, and is the same in every process."""
    return json.dumps([choices.taken_route.name, _described(choices)])


def _described(choices: Choices) -> dict[str, Any]:
    return {name: described(option) for name, option in choices.options.items()}


@compiled("structure")
def _probe(structure: Structure, settings: Settings) -> tuple[Any, Any, Any]:
    """Off the stated values and the guess, where a zero could hide a term.

    Also returns the parameters and the guess that it used.
    """
    values = settings.values
    nudge = 1e-3 * (jnp.abs(values) + 0.01) * (1.5 + wiggle(len(values), 0))
    parameters = resolve_parameters(
        structure, settings._replace(values=values - nudge * jnp.sign(values - 1e-9))
    )
    centre = 0.5 + 0.1 * wiggle(structure.variables.size, 6)
    guess = structure.guess.flat({"p": structure.parameters.view(parameters)})
    around = (fingerprint(structure, parameters, x) for x in (centre, guess))  # pyright: ignore[reportArgumentType]
    return jnp.concatenate([parameters, *around]), parameters, guess


class SweepStore(Store):
    """Format 1 has no third stage and no identity."""

    kind, version, archives, files = "sweep", 2, ("chunks",), (RESULTS,)

    def compare(self, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
        for key, difference in _DIFFERENCES.items():
            if theirs.get(key) != ours[key]:
                raise self.refusal(f"it holds a sweep with {difference}")
        probes = (np.array(side.get("probe"), float) for side in (ours, theirs))
        same = agree(next(probes), next(probes), exact := real() == np.float64)
        if same and theirs["version"] > 1:
            try:
                same = is_same_model(ours["identity"], theirs["identity"], exact)
            except (KeyError, TypeError, ValueError):
                raise self.refusal("its sweep.json is damaged") from None
        if not same:
            raise self.refusal(
                "it holds a sweep with another model: the equations or shocks differ"
            )

    def read(self, stages: np.ndarray, results: np.ndarray) -> list[str]:
        """Fill in what is finished, and return the methods that the leaders among it led with."""
        led = []
        # A later stage's chunk sorts after an earlier one's.
        for path in sorted(self.path.glob("chunks/[123]-*.npz")):
            try:
                chunk = self.kept(f"chunks/{path.stem}") or {}
                results[chunk["rows"]], stages[chunk["rows"]] = chunk["results"], int(path.name[0])
                led += [str(chunk["led"])] if "led" in chunk else []
            except (DamagedArchive, ValueError, KeyError, IndexError):
                warn(f"{path} is damaged, so its points are solved again.", UserWarning)
        return led

    def write(self, stage: int, rows: np.ndarray, results: np.ndarray, led: str) -> None:
        arrays = dict(rows=rows, results=results) | (dict(led=led) if led else {})
        self.keep(f"chunks/{stage}-{rows[0]:08}-{len(rows)}", arrays)

    def recognise_results(
        self, header: Sequence[str], rows: Iterable[Sequence[Any]], is_stored: np.ndarray
    ) -> None:
        """Without a record, the table is jaxpea's if it says just what the chunks do."""
        with tempfile.TemporaryDirectory() as scratch, inputs.watched(is_on=False):
            write_csv(Path(scratch, RESULTS), header, rows)
            ours, theirs = (_lines(Path(folder, RESULTS)) for folder in (scratch, self.path))
        compared = np.flatnonzero([True, *is_stored])
        if len(ours) == len(theirs) and all(ours[i] == theirs[i] for i in compared):
            self.folder.adopt(RESULTS)

    def finish(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        with self.writing(RESULTS) as path:
            write_csv(path, header, rows)
        self.tidy()


def predates_record(folder: Folder, name: str) -> bool:
    """Whether a file has no entry, in a sweep that was begun or copied without the record."""
    return all(
        (folder.path / x).is_file() and not folder.has_written(x) for x in ("sweep.json", name)
    )


def _lines(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        try:
            return list(csv.reader(file))
        except csv.Error:
            return []
