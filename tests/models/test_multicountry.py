import numpy as np
import pytest
from economies import approx

import jaxpea as pea
from jaxpea.approximation.integration import MirroredDraw
from jaxpea.solver.defaults import complete
from jaxpea.solver.method import Choices


def test_each_countrys_euler_equation_holds_as_reported():
    solution = pea.solve(
        pea.models.multicountry(3), psi=pea.Polynomial(2), integration=MirroredDraw()
    )
    now = {name: np.asarray(x)[:, None] for name, x in solution.simulate(3000, seed=1).items()}
    axes = np.sqrt(3) * np.linalg.cholesky(np.eye(3) + 1).T
    lead = solution.policy({"k": now["k"], "z": now["z"]}, {"e": np.vstack([axes, -axes])})
    income = (1 / 0.99 - 0.975) / 0.36 * np.exp(lead["z"]) * now["k"] ** 0.36
    gross, ratio = 0.36 * income / now["k"] + 0.975, np.asarray(now["c"] / lead["c"])
    errors = np.abs(0.99 * np.mean(ratio[..., None] * gross, axis=1) - 1)
    assert np.log10(errors.max()) < -4
    assert solution.accuracy().log10_mean == approx(np.log10(errors.mean()), abs=0.15)
    used = np.asarray(lead["c"]) + np.mean(lead["k"] - 0.975 * now["k"] - income, axis=-1)
    assert np.abs(used).max() < 1e-14


@pytest.mark.parametrize(("countries", "degree", "nodes"), [(2, 4, 25), (20, 2, 2), (200, 1, 2)])
def test_the_defaults_follow_the_size(countries, degree, nodes):
    method = complete(pea.models.multicountry(countries)._structure, Choices())
    assert (method.psi.degree, method.integration.count(countries, 0)) == (degree, nodes)


def test_countries_are_counted():
    with pytest.raises(pea.InputError, match="countries"):
        pea.models.multicountry(0)
