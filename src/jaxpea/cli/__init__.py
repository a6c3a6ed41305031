"""The `jaxpea` command."""

import gc


def main() -> None:
    # What the imports have made stays until the end, so the collector need never visit it.
    gc.freeze()
    from jaxpea.cli.commands import app
    from jaxpea.cli.runtime import configure_jax

    configure_jax()
    try:
        app(prog_name="jaxpea")
    finally:
        # At exit the collector would visit every object that tracing has left.
        gc.freeze()
