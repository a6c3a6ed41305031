"""The `jaxpea` command."""

import gc


def main() -> None:
    from jaxpea.cli.commands import app
    from jaxpea.cli.runtime import configure_jax

    configure_jax()
    try:
        app(prog_name="jaxpea")
    finally:
        # At exit the collector would visit every object that tracing has left.
        gc.freeze()
