"""The arguments that the commands share, and what they mean."""

import contextlib
import functools
import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import typer

import jaxpea as pea
from jaxpea.errors import InputError, unknown

Degree = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="The degree of the polynomial.")
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of all draws.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of an xlsx file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print strict JSON, with null for NaN.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Then end with the best result so far, or the cause."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write the results, as files and figures, here.")
]


class Chosen(NamedTuple):
    """The model and its parameter values, which every command but `models` takes."""

    name: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A built-in model's name, a .mod file or a .py file."),
    ]
    sets: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter.")
    ] = None
    shock_scale: Annotated[
        float | None, typer.Option(metavar="S", help="Multiply every shock by S.")
    ] = None
    stderrs: Annotated[
        list[str] | None,
        typer.Option("--stderr", metavar="SHOCK=S", help="Set a shock's standard deviation."),
    ] = None
    defines: Annotated[
        list[str] | None,
        typer.Option(
            "-D", "--define", metavar="NAME=VALUE", help="Set a macro variable of a .mod file."
        ),
    ] = None
    float32: Annotated[
        bool, typer.Option("--float32", help="Compute in single precision, as a TPU must.")
    ] = False
    first_order: Annotated[
        bool, typer.Option("--first-order", help="Take the model's linear approximation.")
    ] = False

    def open(self) -> tuple[pea.Model, dict[str, Any]]:
        model = _open_model(self.name, self.defines)
        values = _parameters(model, self.sets, self.stderrs, self.shock_scale)
        model = model._valid_at(values)
        return model.first_order() if self.first_order else model, values


def on_a_model(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `Chosen` in place of a command's first argument."""
    shared = inspect.signature(Chosen).parameters.values()
    own = list(inspect.signature(command).parameters.values())[1:]
    parameters = [one.replace(kind=one.KEYWORD_ONLY) for one in (*shared, *own)]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        chosen = Chosen(*(given.pop(name) for name in Chosen._fields))
        with jax.enable_x64(False) if chosen.float32 else contextlib.nullcontext():
            command(chosen, **given)

    run.__signature__ = inspect.Signature(parameters)  # pyright: ignore[reportAttributeAccessIssue]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def polynomial(degree: int | None) -> pea.Polynomial | None:
    return pea.Polynomial(degree) if degree else None


def _open_model(name: str, defines: list[str] | None) -> pea.Model:
    macros = assignments("-D", [text if "=" in text else f"{text}=1" for text in defines or ()])
    if name in pea.models.__all__:
        if macros:
            raise InputError("Macro variables (-D) apply only to .mod files.")
        return getattr(pea.models, name)()
    path = Path(name)
    if not path.suffix and Path(f"{name}.mod").is_file():
        path = Path(f"{name}.mod")
    elif not path.suffix and not path.exists():
        raise InputError(unknown("model", name, pea.models.__all__))
    # What a user's file prints must not mix with the results.
    with contextlib.redirect_stdout(sys.stderr):
        return pea.load(path, defines=macros)


def assignments(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {text}: write it as NAME=VALUE.")
        pairs[name] = value
    return pairs


def number(flag: str, name: str, text: str) -> Any:
    try:
        return json.loads(text) if text.startswith("[") else float(text)
    except ValueError:
        raise InputError(
            f"{flag} {name}={text}: not a number. Write one like 0.95, or an array like [1,2]."
        ) from None


def interval(flag: str, name: str, text: str) -> tuple[float | None, ...]:
    """LOW:HIGH, where either may be left out."""
    try:
        low, high = (part.strip() for part in text.split(":"))
        return tuple(float(end) if end else None for end in (low, high))
    except ValueError:
        raise InputError(f"{flag} {name}={text}: write LOW:HIGH, such as 0.9:0.99.") from None


def _parameters(
    model: pea.Model, sets: list[str] | None, stderrs: list[str] | None, scale: float | None
) -> dict[str, Any]:
    values = {
        name: number("--set", name, text) for name, text in assignments("--set", sets).items()
    }
    for name, text in assignments("--stderr", stderrs).items():
        model._structure.shocks.check("shock", [name])
        values[f"stderr.{name}"] = number("--stderr", name, text)
    if scale is not None:
        if not scale >= 0:
            raise InputError(f"--shock-scale must be zero or positive, not {scale}.")
        values["shock_scale"] = scale
    return values
