"""The command `models`."""

import inspect

import jaxpea as pea
from jaxpea.cli import options
from jaxpea.cli.output import print_json, print_table


def models(as_json: options.AsJson = False) -> None:
    """List the built-in models.

    Example: jaxpea models
    """
    about = {
        name: (inspect.getdoc(getattr(pea.models, name)) or "").partition("\n")[0]
        for name in pea.models.__all__
    }
    if as_json:
        print_json(about)
    else:
        print_table(["model", "description"], about.items())
