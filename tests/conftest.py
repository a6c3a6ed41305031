import gc
import os

import jax
import pytest
from hypothesis import settings

import jaxpea as pea
from jaxpea import compilation

# The tests' time goes into compiling. This shortens it fourfold, also in the processes they start.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false "
    * (jax.__version_info__ < (0, 11))
    + "--xla_backend_optimization_level=0 "
    "--xla_cpu_experimental_ynn_fusion_type= --xla_cpu_parallel_codegen_split_count=1 "
    f"--xla_disable_hlo_passes={','.join(compilation._SKIPPED)}",
)


def _options(work, usual=compilation._options):
    """The few programs that run for long are still worth optimising."""
    quick = {"xla_disable_hlo_passes": ",".join(compilation._SKIPPED)}
    quick |= {"xla_backend_optimization_level": 0}
    long = {"xla_backend_optimization_level": 2}
    return tuple((dict(usual(work)) | (long if work > compilation._MOST_SMALL else quick)).items())


compilation._options = _options
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_sessionfinish():
    """Collecting every traced program on the way out would take over ten seconds."""
    gc.freeze()


@pytest.fixture(scope="session")
def growth():
    return pea.solve(pea.models.growth())


@pytest.fixture(scope="session")
def irreversible():
    return pea.solve(pea.models.irreversible_growth())
