"""Run the `jaxpea` command in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Run(NamedTuple):
    status: int | None
    report: dict
    error: str
    seconds: float

    @property
    def errors(self):
        return f"{self.report['log10_mean_error']:.1f}/{self.report['log10_max_error']:.1f}"


def jaxpea(*arguments, limit=900, cache=None):
    """The status is None after a traceback, or past the time limit. The default cache is empty."""
    command = [sys.executable, "-m", "jaxpea", *map(str, arguments), "--json"]
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or empty}
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=limit, env=environment
            )
        except subprocess.TimeoutExpired:
            return Run(None, {}, f"No answer in {limit:.0f} s.", limit)
    status = None if "Traceback" in done.stderr else done.returncode
    error = done.stderr.strip().rpartition("\n")[2].removeprefix("Error: ")
    return Run(status, json.loads(done.stdout or "{}"), error, time.perf_counter() - start)
