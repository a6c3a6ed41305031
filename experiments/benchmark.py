"""Time jaxpea beside its peers, and print the tables of docs/performance.md.

python -m venv dolo-env && dolo-env/bin/pip install dolo
python experiments/benchmark.py dolo-env/bin/python [--only JOB ...]

Run it on a machine that does nothing else.
"""

import argparse
import importlib
import platform
import warnings

import jax

import jaxpea as pea
from jaxpea.runtime import cores

JOBS = "warm", "borrowing", "damped", "countries", "scaling", "limits", "methods"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("dolo", help="the Python of an environment with dolo")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--dynare", default="/usr/lib/dynare/matlab", help="Dynare's MATLAB folder")
    parser.add_argument("--figure", default="error_against_time.png")
    arguments = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pea.AccuracyWarning)
    print(
        f"{platform.machine()}, {cores()} cores, JAX {jax.__version__} on {jax.default_backend()}"
    )
    for name in arguments.only:
        job = importlib.import_module(f"speed.{name}")
        print(f"\n{job.__doc__.partition(chr(10))[0]}\n", flush=True)
        job.run(arguments)
