"""`pea.learn` against a plain NumPy loop over runs and periods, and its memory as runs grow longer.

python experiments/learning_speed.py
"""

import functools
import time

import jax
import numpy as np
from berardi_duffy_model import model

import jaxpea as pea
from jaxpea.learning import building
from jaxpea.learning.gain import Schedule
from jaxpea.learning.runs import Learner, simulate

jax.config.update("jax_enable_x64", True)

RUNS, PERIODS = 100, 100_000
OPTIONS = dict(
    psi=pea.Polynomial(2), rule=pea.learning.RecursiveLeastSquares(logs=True), offset=0.1, moments=1
)


def numpy_run(theta, k, shocks, alpha, beta, delta, gamma, rho, sigma):
    moments, z, last, stopped = np.eye(6), 0.0, None, None
    for t, shock in enumerate(shocks):
        z, log_k = rho * z + sigma * shock, np.log(k)
        x = np.array([1, log_k, z, log_k**2, z**2, log_k * z])
        c, y = (beta * np.exp(theta @ x)) ** (-1 / gamma), np.exp(z) * k**alpha
        if last is not None:
            gain, error = (
                1 / (100 + t),
                np.log(c**-gamma * (alpha * y / k + 1 - delta)) - theta @ last,
            )
            moments = moments + gain * (np.outer(last, last) - moments)
            step = gain * np.linalg.solve(moments, last) * error
            theta = theta + step
            if stopped is None and np.max(np.abs(step)) < 1e-5:
                stopped = t + 1
        k, last = y + (1 - delta) * k - c, x
    return theta


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def learn(periods=PERIODS, runs=RUNS, **options):
    return pea.learn(model, runs=runs, periods=periods, thin=periods // 100, **OPTIONS, **options)


def from_scratch():
    building._recent.clear()
    return learn()


result, first = timed(from_scratch)
part = np.random.default_rng(0).standard_normal(PERIODS // 2)
start = np.asarray(result.beliefs["phi"][0, 0]), float(result.variables["k"][0, 0])
parameters = {name: float(value) for name, value in model.parameters.items()}
warm = loop = 0.0
for _ in range(2):
    warm += timed(from_scratch)[1] / 2
    theta, seconds = timed(lambda: numpy_run(*start, part, **parameters))
    loop += seconds * RUNS * PERIODS / len(part) / 2
print(f"NumPy loop, from {len(part):,} periods of one run: {loop:.0f} s")
print(f"pea.learn, fixed point included: {warm:.1f} s, {loop / warm:.0f} times faster")
print(f"its first call, which compiles: {first:.1f} s, {loop / first:.0f} times faster")
same = learn(len(part), 1, shocks=dict(e=part)).beliefs["phi"][0, -1]
print(f"on the same shocks, the final beliefs differ by {np.abs(same - theta).max():.0e}")

# Only the runs are compiled here, since the search for the fixed point would hide their memory.
environment = result.stability._environment
learner = Learner(environment, OPTIONS["rule"], Schedule.of(None), None, 1e-5)
beginning = environment.fixed_point.coefficients, environment.moments, environment.economy.steady
batch = jax.eval_shape(jax.vmap(lambda _: learner.start(*beginning)), np.arange(RUNS))
for periods in PERIODS, 100 * PERIODS:
    program = jax.jit(functools.partial(simulate, joined=True), static_argnums=(4, 5))
    memory = (
        program.lower(learner, batch, None, 0, periods, periods // 100).compile().memory_analysis()
    )
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    print(f"memory for {periods:,} periods, 100 of them recorded: {size / 2**20:.2f} MB")
