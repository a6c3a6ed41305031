"""Compare global solutions with Dynare's perturbations, on the same path of small shocks.

python experiments/dynare_third_order.py CHECKOUT [DYNARE'S MATLAB FOLDER]

CHECKOUT is a clone of JohannesPfeifer/DSGE_mod. It needs Octave and Dynare. If both solvers are
right, the gap falls with each order.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxpea as pea

jax.config.update("jax_enable_x64", True)

SCALES = {"Hansen_1985": 1.0, "RBC_baseline": 0.01, "Jermann_1998": 0.1, "Caldara_et_al_2012": 0.1}
PLANNER = Path(__file__).parents[1] / "examples" / "optimal_inflation.mod"
PERIODS = 200
SCRIPT = """
verbatim;
M_.Sigma_e = {scale}^2 * M_.Sigma_e;
shocks = load('draws.txt') * chol(M_.Sigma_e);
save('-ascii', '-double', 'shocks.txt', 'shocks');
end;
"""
ORDER = """
stoch_simul(order={order}, irf=0, nomoments, noprint, nograph);
verbatim;
path_ = simult_(M_, options_, oo_.dr.ys, oo_.dr, shocks, {order})(1:M_.orig_endo_nbr, 2:end)';
save('-ascii', '-double', 'order{order}.txt', 'path_');
end;
"""

if len(sys.argv) < 2:
    sys.exit(__doc__)
dynare = sys.argv[2] if len(sys.argv) > 2 else "/usr/lib/dynare/matlab"
print("| model | shock scale | order 1 | order 2 | order 3 |\n|---|---|---|---|---|")
files = {Path(sys.argv[1], name, f"{name}.mod"): scale for name, scale in SCALES.items()}
for file, scale in ({PLANNER: 1.0} | files).items():
    name, model = file.stem, pea.load(file)
    head = re.split(r"(?m)^\s*stoch_simul", file.read_text(encoding="latin-1"))[0]
    tail = SCRIPT.format(scale=scale) + "".join(ORDER.format(order=n) for n in (1, 2, 3))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "m.mod").write_text(head + tail, encoding="latin-1")
        np.savetxt(
            Path(folder, "draws.txt"),
            np.random.default_rng(0).normal(size=(PERIODS, len(model.shocks))),
        )
        command = ["octave", "--no-gui", "--eval", f"addpath {dynare}; dynare m"]
        subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=300)
        shocks, *theirs = (
            np.loadtxt(Path(folder, f"{x}.txt"), ndmin=2)
            for x in ("shocks", "order1", "order2", "order3")
        )
    solution = pea.solve(model, {"shock_scale": scale})
    path = solution.simulate(PERIODS, shocks=dict(zip(model.shocks, shocks.T, strict=True)))
    ours = np.stack([path[variable] for variable in model.variables], axis=1)[
        :, : theirs[0].shape[1]
    ]
    # The largest gap of any variable, in its own standard deviations.
    gaps = [np.max(np.abs(ours - x).max(axis=0) / ours.std(axis=0)) for x in theirs]
    print(f"| {name} | {scale} |", " | ".join(f"{gap:.0e}" for gap in gaps), "|", flush=True)
