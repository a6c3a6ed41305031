"""What surrounds every command: JAX's settings, progress, warnings and the exit status."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import typer

from jaxpea.cli.output import Escaping
from jaxpea.errors import InputError, SolveError, visible
from jaxpea.reporting import watching
from jaxpea.runtime import deadline
from jaxpea.runtime.compilation import process
from jaxpea.runtime.program_cache import ProgramCache, prune

NOT_SOLVED, BAD_INPUT = 1, 2
_CACHE_BYTES = 2**30


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs on disk if there is a place for them."""
    jax.config.update("jax_enable_x64", True)
    # LAPACK's idle threads would otherwise spin for a tenth of a second after each call.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    # Tracing makes millions of objects that live on, and the collector would keep visiting them.
    gc.set_threshold(200_000, 20, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxpea")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and (
        cache := settings["jax_compilation_cache_dir"]
    ):
        process.cache = ProgramCache(Path(cache, "programs"))
        # A folder that the user named may hold other programs' files.
        ours = Path(cache, "programs" if "JAX_COMPILATION_CACHE_DIR" in os.environ else "")
        atexit.register(prune, ours, _CACHE_BYTES)


def tell(text: str) -> None:
    print(visible(text, keep="\n"), file=sys.stderr, flush=True)


@contextlib.contextmanager
def stage(description: str) -> Iterator[None]:
    """Show on standard error what is being done. In a log, the first line comes at once."""
    if not sys.stderr.isatty():
        tell(f"{description}...")
    with watching.watched(show=True, title=description):
        watching.tell("")
        yield


@contextlib.contextmanager
def command(time_limit: float | None = None) -> Iterator[list[str]]:
    """Turn errors into one line and an exit status. Yields the warnings, as they are printed."""
    seen: list[str] = []

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            tell(f"Warning: {message}")

    with warnings.catch_warnings(), contextlib.redirect_stdout(Escaping(sys.stdout)):
        warnings.showwarning = show
        # Here only --float32 leads to that.
        warnings.filterwarnings("ignore", "JAX is in float32")
        try:
            with deadline.within(time_limit):
                yield seen
        except (InputError, SolveError) as error:
            tell(f"Error: {error}")
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            tell(f"Error: {error.filename}: {error.strerror}.")
            raise typer.Exit(BAD_INPUT) from None
