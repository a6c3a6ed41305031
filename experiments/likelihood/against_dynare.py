"""Log likelihoods and smoothed shocks of linear models, beside Dynare's Kalman filter.

    python experiments/likelihood/against_dynare.py [FILE.mod ...]

Each file's own `estimation` command is run at its initial values, from the stationary distribution.
A model with measurement errors, missing values and trends is always among them.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from octave import run_dynare
from scipy.io import savemat

import jaxpea as pea

OWN = """
var y pi r g u; varexo e_g e_u e_r; parameters kappa phi rho slope;
kappa = 0.1; phi = 1.5; rho = 0.8; slope = 0.02;
model(linear);
  y = y(+1) - (r - 1 - pi(+1)) + g;
  pi = 0.99 * pi(+1) + kappa * y + u;
  r = 0.7 * r(-1) + 0.3 * (1 + phi * pi) + e_r;
  g = rho * g(-1) + e_g;
  u = 0.5 * u(-1) + e_u;
end;
varobs y pi r;
shocks;
  var e_g; stderr 0.3; var e_u; stderr 0.2; var e_r; stderr 0.1; corr e_g, e_u = 0.4;
  var y; stderr 0.5; var pi; stderr 0.1;
end;
observation_trends; y (slope); end;
estimated_params; kappa, 0.1; end;
estimation(datafile='own.mat', first_obs=11, nobs=80, presample=3);
"""
KEPT = r"\b(?:datafile|first_obs|nobs|presample|prefilter)\s*=\s*[^,)%\s]+"
# Dynare would stop updating the covariance once it changes by less than 1e-6.
COMMAND = """options_.riccati_tol = 0; options_.dynatol.f = 1e-12;
estimation({}, lik_init=1, mode_compute=0, mh_replic=0, smoother, nograph, plot_priors=0,
  consider_only_observed);
"""
REPORT = """
values = get_all_parameters(estim_params_, M_); b = bayestopt_; prior = 0;
if any(b.pshape), prior = priordens(values, b.pshape, b.p6, b.p7, b.p3, b.p4, 1); end
bounds.lb = -Inf(size(values)); bounds.ub = -bounds.lb; options_.qz_criterium = 1 - 1e-6;
kernel = -dsge_likelihood(values, dataset_, dataset_info, options_, M_, estim_params_, b, ...
  bounds, oo_);
report.log_likelihood = kernel - prior;
report.shocks = oo_.SmoothedShocks;
"""


def own_model(folder):
    random = np.random.default_rng(0)
    data = random.normal(size=(3, 100, 1)) + np.array([0, 0, 1])[:, None, None]
    data[random.random(data.shape) < 0.15] = np.nan
    savemat(folder / "own.mat", dict(zip(["y", "pi", "r"], data, strict=True)))
    (folder / "own.mod").write_text(OWN)
    return folder / "own.mod"


def compare(path):
    before, _, command = re.split(r"(?m)^(\s*estimation\s*\()", path.read_text(), maxsplit=1)
    options = ", ".join(re.findall(KEPT, command.partition(");")[0]))
    path = path.with_name("compared.mod")
    path.write_text(before + "\n" + COMMAND.format(options))
    theirs, model = run_dynare(path, REPORT), pea.load(path)
    initial = {name: row.initial for name, row in model.estimated_params.items()}
    solution = pea.solve(model, {name: x for name, x in initial.items() if x is not None})
    ours = pea.estimation.smooth(solution)
    return dict(
        jaxpea=float(ours.log_likelihood),
        gap=abs(float(ours.log_likelihood) - theirs["log_likelihood"]),
        shocks_gap=max(
            np.abs(x - np.array(theirs["shocks"][n])).max() for n, x in ours.shocks.items()
        ),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = {}
    for given in [None, *map(Path, sys.argv[1:])]:
        with tempfile.TemporaryDirectory() as scratch:
            if given:
                ignored = shutil.ignore_patterns(".git", "results")
                shutil.copytree(given.parent, scratch, dirs_exist_ok=True, ignore=ignored)
            path = Path(scratch, given.name) if given else own_model(Path(scratch))
            rows[path.stem] = compare(path)
            print(path.stem, rows[path.stem], flush=True)
