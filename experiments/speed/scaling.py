"""Cost against size: the usual size, and about ten times that.

The arithmetic counts, for one iteration, the evaluations of ψ at every node and the regression.
Memory is the compiled program's working space.
"""

import jax
from speed import timing

import jaxpea as pea
from jaxpea.solver.defaults import complete
from jaxpea.solver.method import Choices


def _chains(count):
    return pea.Simulation(chains=count, periods=8, thin=4, burn_in=0)


USUAL = dict(countries=2, psi=pea.Polynomial(2), points=_chains(320), integration=pea.Sobol(8))
LARGER = {
    "points, 640 to 6,400": dict(points=_chains(3200)),
    "degree, 2 to 5 (15 to 126 terms)": dict(psi=pea.Polynomial(5)),
    "draws, 8 to 64": dict(integration=pea.Sobol(64)),
    "states, 4 to 40, at degree 1": dict(countries=20, psi=pea.Polynomial(1)),
}


def cost(countries, **options):
    model = pea.models.multicountry(countries)
    structure = model._structure
    program = jax.jit(lambda values: pea.solve(model, values, **options))
    compiled = program.lower({"gamma": 1.0}).compile()
    seconds = timing.warm(lambda: compiled({"gamma": 1.0}), 1.0)
    solution, method = compiled({"gamma": 1.0}), complete(structure, Choices(**options))
    assert solution.converged, solution.message
    _, terms, outputs = solution.coefficients.shape
    points, nodes = method.points.count(structure), method.integration.nodes
    arithmetic = points * terms * (nodes * outputs + terms)
    memory = compiled.memory_analysis().temp_size_in_bytes
    return arithmetic, seconds / int(solution.iterations), memory


def run(_):
    usual = cost(**USUAL)
    timing.header("size", "arithmetic", "time per iteration", "memory")
    for name, change in LARGER.items():
        base = cost(**USUAL | dict(psi=change["psi"])) if "countries" in change else usual
        ratios = (x / y for x, y in zip(cost(**USUAL | change), base, strict=True))
        timing.row(name, *(f"× {ratio:.1f}" for ratio in ratios))
