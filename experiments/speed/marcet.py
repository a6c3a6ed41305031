"""Marcet's algorithm on 10,000 periods, per iteration, against a Numba loop."""

import subprocess
from pathlib import Path

from speed import timing

import jaxpea as pea

OPTIONS = dict(
    psi=pea.Polynomial(1),
    points=pea.Simulation(periods=10_000, burn_in=0, jitter=0),
    integration=pea.RealisedDraw(),
    iteration=pea.Damped(0.5, tolerance=1e-7),
)


def run(arguments):
    peer = [arguments.dolo, Path(__file__).with_name("numba_peer.py")]
    theirs, model = float(subprocess.check_output(peer)), pea.models.growth()
    solution = timing.quiet_solve(model, **OPTIONS)
    assert solution().converged
    ours = timing.warm(solution) / int(solution().iterations)
    timing.header("jaxpea", "Numba", "times slower")
    timing.row(timing.shown(ours), timing.shown(theirs), f"{ours / theirs:.1f}")
