"""The `jaxpea` command."""


def main() -> None:
    from jaxpea.cli.commands import app
    from jaxpea.cli.runtime import configure_jax

    configure_jax()
    app(prog_name="jaxpea")
