"""Dynare's first-order log likelihood at the initial values, for each file with an `estimation`.

    python experiments/likelihood/dynares_answers.py ANSWERS CHECKOUT ...

Each checkout is copied into ANSWERS, and its files run there up to their first `estimation`,
unchanged but for the option `block`. A file that has its answer is not run again.
`against_dynare.py` reads the answers.
"""

import contextlib
import hashlib
import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from octave import DYNARE

SECONDS = 90
# Octave finds this in the file's folder before it finds Dynare's function of the same name.
# By default Dynare stops updating the covariance once the gain changes by less than 1e-6, and
# accepts a steady state with residuals of 6e-6.
IN_PLACE_OF_ESTIMATION = """function out = dynare_estimation(names, varargin)
global M_ options_ oo_ estim_params_ bayestopt_
report.order = options_.order;
if options_.logged_steady_state, oo_.steady_state = exp(oo_.steady_state); end
options_.logged_steady_state = 0; options_.order = 1; options_.particle.status = false;
options_.occbin.likelihood.status = false; options_.occbin.smoother.status = false;
options_.nograph = 1; options_.mh_replic = 0; options_.load_mh_file = 0; options_.smoother = 1;
options_.analytic_derivation = 0; options_.riccati_tol = 0; options_.prior_trunc = 0;
options_.nobs = max(options_.nobs); options_.first_obs = max(options_.first_obs);
options_.selected_variables_only = 0;
[data, about, x, ~, M_, options_, oo_, estim_params_, b, bounds] = dynare_estimation_init( ...
  M_.endo_names, M_.fname, [], M_, options_, oo_, estim_params_, bayestopt_);
if ~isempty(x), M_ = set_all_parameters(x, estim_params_, M_); end
M_.sigma_e_is_diagonal = false; b.mf = b.mf1; prior = 0;
if any(b.pshape), prior = priordens(x, b.pshape, b.p6, b.p7, b.p3, b.p4, 1); end
usual = options_; options_.solve_tolf = 1e-12; options_.dynatol.f = 1e-12;
options_.solve_tolx = 1e-14;
at = @(options) dsge_likelihood(x, data, about, options, M_, estim_params_, b, bounds, oo_);
[f, info] = at(options_);
if info(1), options_ = usual; [f, info] = at(options_); end
if info(1), print_info(info, 0, usual); end
if options_.lik_init == 3
  options_.presample = 8; report.presample = 8; report.after_presample = -at(options_) - prior;
end
report.log_likelihood = -f - prior; report.log_prior = prior;
report.names = b.name; report.values = x; report.lik_init = options_.lik_init;
report.periods = data.nobs; report.datafile = options_.datafile;
file = fopen('report.json', 'w'); fputs(file, jsonencode(report)); fclose(file);
exit(0);
"""
# There is no screen, so these do nothing.
DRAWING = """figure subplot plot title legend axis xlabel ylabel xlim ylim hold print saveas bar
orient gca gcf line grid box close ksdensity set histogram"""


def _without_block(options):
    """With `block`, Dynare 5.3 takes another filter, which here departs from its usual one."""
    return b"model(linear)" if b"linear" in options[0] else b"model"


def answer_of(path, kept):
    """Data that the file itself has simulated are kept, since its neighbour may replace them."""
    folder, began = path.parent, time.time()
    report, shadow = folder / "report.json", folder / "dynare_estimation.m"
    shadow.write_text(IN_PLACE_OF_ESTIMATION)
    for stale in report, path.with_suffix(".m"):
        stale.unlink(missing_ok=True)
    path.write_bytes(
        re.sub(rb"\bmodel\s*\([\w\s,]*\bblock\b[\w\s,]*\)", _without_block, path.read_bytes())
    )
    script = f"pkg load io; addpath('{DYNARE}', '{kept.parent / 'no_screen'}'); "
    script += f"dynare('{path.name}', 'nolog', 'nograph', 'nointeractive');"
    output = f"error: no answer in {SECONDS} s"
    with contextlib.suppress(subprocess.TimeoutExpired):
        output = subprocess.run(
            ["octave-cli", "--norc", "--eval", script],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=SECONDS,
        ).stdout
    shadow.unlink()
    if not report.exists():
        errors = re.findall(r"(?mi)^error: (?!called from|ignoring const)(.*)", output)
        return dict(error=errors[0] if errors else "no `estimation` was reached")
    answer = json.loads(report.read_text())
    for data in folder.glob(f"{Path(answer['datafile']).stem}.*") if answer["datafile"] else ():
        if data.stat().st_mtime > began:
            answer["simulated"] = shutil.copy(data, kept.with_suffix(data.suffix)).name
    return answer


def estimates(path):
    """Whether the command stands in the file, or in one that it includes."""
    text = path.read_bytes()
    included = (path.parent / x.decode() for x in re.findall(rb'@#include\s*"([\w./]+)"', text))
    texts = [text, *(x.read_bytes() for x in included if x.is_file())]
    return any(re.search(rb"(?m)^\s*estimation\s*[(;]", x) for x in texts)


if __name__ == "__main__":
    answers, *checkouts = (Path(x).absolute() for x in sys.argv[1:])
    (answers / "no_screen").mkdir(parents=True, exist_ok=True)
    for name in DRAWING.split():
        (answers / "no_screen" / f"{name}.m").write_text(
            f"function varargout = {name}(varargin)\nvarargout = cell(1, nargout);"
        )
    for checkout in checkouts:
        if not (copy := answers / checkout.name).exists():
            shutil.copytree(checkout, copy, ignore=shutil.ignore_patterns(".git", "*.pdf"))
        for source in filter(estimates, sorted(checkout.rglob("*.mod"))):
            path = copy / source.relative_to(checkout)
            kept = answers / f"a{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}.json"
            if not kept.exists():
                answer = dict(file=str(path.relative_to(answers))) | answer_of(path, kept)
                kept.write_text(json.dumps(answer))
                print(answer["file"], answer.get("log_likelihood", answer.get("error")), flush=True)
