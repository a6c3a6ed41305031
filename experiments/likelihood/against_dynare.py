"""First-order log likelihoods and log priors at the initial values, beside Dynare's.

    python experiments/likelihood/against_dynare.py ANSWERS [PART OF A PATH ...]

ANSWERS is the folder that `dynares_answers.py` has filled. Each file is read as it stands.
A diffuse likelihood is defined only up to a constant, so it is also compared after a presample.
"""

import collections
import json
import logging
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxpea as pea
from jaxpea.estimation.likelihood.filtering.filter import likelihood_of
from jaxpea.estimation.likelihood.priors import prior_of_row
from jaxpea.estimation.likelihood.value import read_evidence

TOLERANCE = 1e-4


def at_initial_values(path, data, presample=None):
    """The log likelihood and the log prior where `jaxpea estimate --first-order` starts."""
    model = pea.load(path).first_order()
    if model._estimation and model._estimation.fault:
        raise pea.InputError(model._estimation.fault)
    rows = model.estimated_params
    model, values, _ = model._before_search(rows, {})
    own = model._structure.parameters
    errors = {name: values.pop(name) for name in list(values) if name not in own.names}
    file = model._observation.with_errors(errors)
    evidence = read_evidence(model._structure, file, data, None, presample=presample)
    solution = pea.solve(model, values)
    every = {**own.view(solution._economy.parameters), **evidence.errors}
    priors = {name: prior_of_row(name, row) for name, row in rows.items()}
    prior = sum(float(x.log_density(every[name])) for name, x in priors.items() if x)
    return float(likelihood_of(evidence.under(solution))), prior


def compare(answers, theirs):
    path = answers / theirs["file"]
    data = answers / theirs["simulated"] if "simulated" in theirs else None
    try:
        ours = at_initial_values(path, data)
    except (pea.InputError, pea.SolveError) as error:
        return "both refuse" if "error" in theirs else "refused", str(error)
    if "error" in theirs:
        return "only Dynare refuses", f"{ours[0]:.6f}. Dynare: {theirs['error']}"
    gaps = np.subtract(ours, [theirs["log_likelihood"], theirs["log_prior"]])
    details = f"{ours[0]:.6f}, off by {gaps[0]:.2g}, and the prior by {gaps[1]:.2g}"
    if np.abs(gaps).max() < TOLERANCE:
        return "agrees", details
    if "presample" in theirs:
        gaps[0] = at_initial_values(path, data, theirs["presample"])[0] - theirs["after_presample"]
        details += f"; after {theirs['presample']} periods by {gaps[0]:.2g}"
    return "agrees after a presample" if np.abs(gaps).max() < TOLERANCE else "differs", details


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("jaxpea").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    answers, parts, counts = Path(sys.argv[1]), sys.argv[2:] or [""], collections.Counter()
    every = [json.loads(x.read_text()) for x in answers.glob("a*.json")]
    for theirs in sorted(every, key=lambda x: x["file"]):
        if any(part in theirs["file"] for part in parts):
            verdict, details = compare(answers, theirs)
            counts[verdict] += 1
            print(f"{verdict}: {theirs['file']}: {details}", flush=True)
    print(dict(counts))
