"""The commands. Each is the function of its name, in the module of its name."""

import importlib
import importlib.util

import typer

app = typer.Typer(
    help="Global solutions of rational-expectations models.\n\nExample: jaxpea solve growth",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for _name in ("solve", "check", "sweep", "calibrate", "estimate", "learn", "models"):
    if importlib.util.find_spec(f"jaxpea.cli.{_name}"):
        app.command()(getattr(importlib.import_module(f"jaxpea.cli.{_name}"), _name))
