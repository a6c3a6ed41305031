"""What a likelihood costs on the growth model: its gradient, its length, and effective draws.

python experiments/likelihood/cost.py gradient
python experiments/likelihood/cost.py draws [DYNARE'S DRAWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from octave import run_dynare
from scipy.io import savemat

import jaxpea as pea
from jaxpea.estimation.likelihood.sampling.diagnostics import diagnose

jax.config.update("jax_enable_x64", True)
GROWTH = (Path(__file__).parents[2] / "examples" / "growth.mod").read_text()
# Dynare's particle filter needs a measurement error.
OBSERVED = (
    GROWTH.partition("stoch_simul")[0]
    + """
varobs c;
shocks; var c; stderr 0.005; end;
estimated_params;
  gamma, 2, 0.2, 10, gamma_pdf, 2, 0.5;
  rho, 0.95, 0.3, 0.999, beta_pdf, 0.9, 0.05;
  sigma, 0.01, 0.001, 0.1, gamma_pdf, 0.01, 0.005;
end;
"""
)
# The mode and the proposal come from the Kalman filter, which spares Dynare a search on noise.
METROPOLIS = """
estimation(datafile='data.mat', order=1, mode_compute=4, mh_replic=0, nograph, plot_priors=0);
began = tic;
estimation(datafile='data.mat', order=2, mode_compute=0, mode_file='growth/Output/growth_mode',
  mh_replic={}, mh_nblocks=1, mh_jscale=1.2, mh_drop=0.1, nograph, nodiagnostic, plot_priors=0);
seconds = toc(began);
"""
REPORT = (
    "report.seconds = seconds; report.draws = load('growth/metropolis/growth_mh1_blck1.mat').x2;"
)
AT = dict(alpha=0.36, beta=0.99, delta=0.025, gamma=2.0, rho=0.95, sigma=0.01)


def observed(folder, periods):
    (folder / "growth.mod").write_text(OBSERVED)
    model = pea.load(folder / "growth.mod")
    c = pea.solve(model).simulate(periods, burn_in=200)["c"]
    return model, np.random.default_rng(0).normal(c, 0.005)


def in_turns(*jobs):
    times = []
    for _ in range(16):
        for job in jobs:
            began = time.perf_counter()
            jax.block_until_ready(job())
            times.append(time.perf_counter() - began)
    return np.median(np.reshape(times, (-1, len(jobs)))[1:], axis=0)


def gradient(folder):
    model, c = observed(folder, 1200)

    def likelihood(parameters, c):
        return pea.estimation.log_likelihood(pea.solve(model, parameters), dict(c=c))

    value, both, short = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood)), c[:120]
    slopes, gaps = both(AT, short)[1], []
    for name, x in AT.items():
        step = 1e-6 * x
        up, down = (value(AT | {name: x + sign * step}, short) for sign in (1, -1))
        gaps.append(abs((up - down) / (2 * step) / slopes[name] - 1))
    print(f"The gradient and central differences differ by at most {max(gaps):.1e}, relative.")

    solution = pea.solve(model)
    alone = jax.jit(lambda c: pea.estimation.log_likelihood(solution, dict(c=c)))
    times = in_turns(
        lambda: value(AT, short),
        lambda: both(AT, short),
        lambda: value(AT, c),
        lambda: alone(short),
        lambda: alone(c),
    )
    print(f"A solve and the likelihood of 120 periods take {1e3 * times[0]:.1f} ms.")
    print(f"With the gradient: {times[1] / times[0]:.2f} times as long.")
    print(f"1,200 periods: {times[2] / times[0]:.2f} times, or {times[4] / times[3]:.2f} alone.")


def draws(folder, count=500):
    model, c = observed(folder, 120)
    began = time.perf_counter()
    ours = pea.estimation.posterior(model, data=dict(c=c), draws=500)
    rate = min(ours.ess.values()) / (seconds := time.perf_counter() - began)
    print(
        f"{ours}\njaxpea: {seconds:.0f} s with the mode and all compiling, {rate:.3f} a second",
        flush=True,
    )

    savemat(folder / "data.mat", dict(c=c[:, None]))
    (folder / "growth.mod").write_text(OBSERVED + METROPOLIS.format(count))
    theirs = run_dynare(folder / "growth.mod", REPORT)
    chain = np.array(theirs["draws"])
    least = min(diagnose(chain[None])[1])
    print(f"Dynare: means {chain.mean(axis=0)}, standard deviations {chain.std(axis=0)}")
    print(f"Dynare: {theirs['seconds']:.0f} s on one core for an effective sample of {least:.0f}")
    print(f"jaxpea is {rate / (least / theirs['seconds']):.1f} times as fast.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        dict(gradient=gradient, draws=draws)[sys.argv[1]](Path(scratch), *sys.argv[2:])
