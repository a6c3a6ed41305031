"""Run a .mod file in Dynare, under Octave."""

import json
import subprocess

DYNARE = "/usr/lib/dynare/matlab"


def run_dynare(path, report):
    """`report` is MATLAB code that sets the struct `report` once the file has run."""
    script = (
        f"addpath('{DYNARE}'); dynare('{path.name}', 'nolog'); {report} "
        "file = fopen('report.json', 'w'); fputs(file, jsonencode(report)); fclose(file);"
    )
    done = subprocess.run(
        ["octave-cli", "--norc", "--eval", script],
        cwd=path.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if not path.with_name("report.json").exists():
        raise SystemExit(
            f"Dynare failed on {path.name}:\n{done.stdout[-1500:]}{done.stderr[-1500:]}"
        )
    return json.loads(path.with_name("report.json").read_text())
