"""A sweep on disk: what it is, in sweep.json, and each finished chunk in a file of its own."""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterable, Iterator, Sequence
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
from jaxpea.errors import InputError, warn
from jaxpea.numerics.arrays import real
from jaxpea.reporting.spreadsheets import write_csv
from jaxpea.runtime import compiled
from jaxpea.solver.method import Choices
from jaxpea.solver.storage import described
from jaxpea.storage.files import atomically

FORMAT, VERSION = "jaxpea sweep", 2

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
        "format": FORMAT,
        "version": VERSION,
        "model": structure.name,
        "names": [
            x.listed() for x in (structure.variables, structure.shocks, structure.parameters)
        ],
        "precision": real().name,
        "swept": job.selection.names,
        "points": {"count": len(points), "sha256": hashlib.sha256(points.tobytes()).hexdigest()},
        "fixed": dict(pair for pair, chosen in zip(labelled, given, strict=True) if chosen),
        "method": {name: described(option) for name, option in choices.options.items()},
        "seed": job.seed,
        "statistics": list(statistics.items()),
        "probe": [x if np.isfinite(x) else None for x in probe.tolist()],
        "identity": identity_of(structure, parameters, guess),
    }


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


class Store:
    """Opening refuses a folder that holds anything else, and writes nothing to it."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self._folder, self._chunks = folder, folder / "chunks"
        manifest, text = folder / "sweep.json", json.dumps(identity, indent=1)
        if manifest.exists():
            self._compare(manifest, json.loads(text))
            return
        for name in ("results.csv", "chunks"):
            if (folder / name).exists():
                raise self.refusal(f"it holds a '{name}' that belongs to no known sweep")
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            with atomically(manifest) as file:
                file.write(text.encode())

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self._folder}: {cause}. Nothing was changed. Choose another folder.")

    def _compare(self, manifest: Path, ours: dict[str, Any]) -> None:
        try:
            theirs = json.loads(manifest.read_bytes())
        except ValueError:
            theirs = None
        if not isinstance(theirs, dict) or theirs.get("format") != FORMAT:
            raise self.refusal("its sweep.json is damaged, or not jaxpea's")
        # Format 1 has no third stage and no identity.
        if theirs.get("version") not in range(1, VERSION + 1):
            raise self.refusal(
                f"a newer jaxpea wrote it, in format {theirs.get('version')}, and this one reads "
                f"formats up to {VERSION}"
            )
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

    def read(self, stages: np.ndarray, results: np.ndarray) -> None:
        """Fill in what is finished. A later stage's chunk sorts after an earlier one's."""
        for path in sorted(self._chunks.glob("[123]-*.npz")):
            try:
                with path.open("rb") as file, np.lib.npyio.NpzFile(file) as chunk:
                    rows, found = chunk["rows"], chunk["results"]
                results[rows], stages[rows] = found, int(path.name[0])
            except (zipfile.BadZipFile, EOFError, ValueError, KeyError, IndexError):
                warn(f"{path} is damaged, so its points are solved again.", UserWarning)

    def write(self, stage: int, rows: np.ndarray, results: np.ndarray) -> None:
        name = f"{stage}-{rows[0]:08}-{len(rows)}.npz"
        with self._writing():
            self._chunks.mkdir(exist_ok=True)
            with atomically(self._chunks / name) as file:
                np.savez(file, rows=rows, results=results)

    def finish(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        with self._writing():
            write_csv(self._folder / "results.csv", header, rows)
            for folder in (self._folder, self._chunks):
                for left_by_a_kill in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
                    left_by_a_kill.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = "Finished chunks are kept: once the folder can be written, run the sweep again"
            raise OSError(error.errno, f"{error.strerror}. {advice}", error.filename) from None
