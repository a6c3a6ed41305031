"""Dynare's first order at a file's first solving command, from a scratch copy of its checkout."""

import contextlib
import json
import os
import subprocess
import tempfile
from pathlib import Path

COMMANDS = """stoch_simul dynare_estimation perfect_foresight_setup extended_path osr
    discretionary_policy dynare_identification dynare_sensitivity evaluate_smoother""".split()  # noqa: SIM905
SECONDS = 30


def answer(path, dynare):
    """A report, or one with an `error`. This changes the file's folder."""
    path.with_suffix(".m").unlink(missing_ok=True)
    # The working folder comes before Dynare's own in Octave's path.
    for name in COMMANDS:
        code = f"function varargout = {name}(varargin)\nreport_and_stop('{name}');\nend\n"
        path.with_name(f"{name}.m").write_text(code)
    script = f"addpath('{dynare}', '{Path(__file__).parent}'); dynare('{path.name}', 'nolog')"
    with tempfile.TemporaryDirectory() as scratch:
        report, cause = Path(scratch, "report.json"), f"no end in {SECONDS} s"
        with contextlib.suppress(subprocess.TimeoutExpired):
            run = subprocess.run(
                ["octave-cli", "--norc", "--eval", script],
                cwd=path.parent,
                env=os.environ | {"REPORT": str(report), "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=SECONDS,
            )
            lines = (run.stdout + run.stderr).decode(errors="replace").splitlines()
            errors = (x for x in lines if x.lower().startswith("error") and "ignoring" not in x)
            cause = next(errors, "no solving command")
        return json.loads(report.read_text()) if report.exists() else {"error": cause[:200]}
