import contextlib
import ctypes
import gc
import os

import jax
import psutil
import pytest
from hypothesis import settings

import jaxpea as pea
from jaxpea.runtime import deadline, xla_options
from jaxpea.runtime.tiers import Staged, Tiered

_MOST_MEMORY = 1.8e9
_SKIPPED = ",".join([*xla_options.SKIPPED_PASSES, "simplify-while-loops"])
# Much of the tests' time goes into compiling. This shortens it, also in the processes they start.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false "
    * (jax.__version_info__ < (0, 11))
    + "--xla_backend_optimization_level=0 "
    "--xla_cpu_experimental_ynn_fusion_type= --xla_cpu_parallel_codegen_split_count=1 "
    f"--xla_disable_hlo_passes={_SKIPPED}",
)


def _wanted(work, usual=xla_options._wanted):
    """The few programs that run for long are still worth optimising."""
    quick = {"xla_disable_hlo_passes": _SKIPPED, "xla_backend_optimization_level": 0}
    long = {"xla_backend_optimization_level": 2}
    return tuple((dict(usual(work)) | (long if work > xla_options.SMALL_WORK else quick)).items())


xla_options._wanted = _wanted
# The tests count threads and compilations as on a CPU. experiments/device.py checks an accelerator.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_sessionfinish():
    """Collecting every traced program on the way out would take over ten seconds."""
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def _bounded_memory():
    """Programs live as long as their process, and those of all the tests would take 5 GB."""
    yield
    if psutil.Process().memory_info().rss > _MOST_MEMORY:
        for program in gc.get_objects():
            if type(program) in (Tiered, Staged):
                program._facts.cache_clear()
        jax.clear_caches()
        gc.collect()
        with contextlib.suppress(AttributeError, OSError, TypeError):  # Only glibc has it.
            ctypes.CDLL(None).malloc_trim(0)


@pytest.fixture
def second_per_call(monkeypatch):
    """Stops the clock, and then makes each call of a named function take one second."""
    now = [0.0]
    monkeypatch.setattr(deadline, "_now", lambda: now[0])

    def slow_down(owner, name):
        function = getattr(owner, name)

        def ticking(*arguments, **options):
            result = function(*arguments, **options)
            now[0] += 1
            return result

        monkeypatch.setattr(owner, name, ticking)

    return slow_down


@pytest.fixture(scope="session")
def growth():
    return pea.solve(pea.models.growth())


@pytest.fixture(scope="session")
def irreversible():
    return pea.solve(pea.models.irreversible_growth())
