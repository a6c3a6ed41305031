import jax
import pytest
from hypothesis import settings

import jaxpea as pea

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def growth():
    return pea.solve(pea.models.growth())


@pytest.fixture(scope="session")
def irreversible():
    return pea.solve(pea.models.irreversible_growth())
