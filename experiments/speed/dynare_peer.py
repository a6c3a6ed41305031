"""Dynare's third order on the growth model, as a rule that `euler` can score."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from speed import timing

# Dynare's own simulator fills a grid, since a third-order rule is a cubic and so fits it exactly.
SCRIPT = """
verbatim;
times = zeros(1, 9);
for i = 1:9, tic; resol(0, M_, options_, oo_); times(i) = toc; end
[k, e] = meshgrid(linspace(30, 46, 6), linspace(-12, 12, 6));
c = arrayfun(@(k, e) simult_(M_, options_, [oo_.dr.ys(1); k; 0], oo_.dr, e, 3)(1, 2), k, e);
table = [k(:), 0.01 * e(:), c(:), repmat(median(times), 36, 1)];
save('-ascii', '-double', 'table.txt', 'table');
end;
"""


def _cubic(k, z):
    return np.stack([(k - 38) ** i * z**j for i in range(4) for j in range(4 - i)], axis=-1)


def third_order(folder):
    """The seconds of its whole process, those of a warm solve, and its rule."""
    text = (timing.EXAMPLES / "growth.mod").read_text()
    with tempfile.TemporaryDirectory() as scratch:
        for name, source in dict(plain=text, scored=text + SCRIPT).items():
            Path(scratch, f"{name}.mod").write_text(source)

        def dynare(name):
            command = ["octave", "--no-gui", "--eval", f"addpath {folder}; dynare {name}"]
            subprocess.run(command, cwd=scratch, capture_output=True, check=True, timeout=300)

        dynare("scored")
        whole = timing.once(lambda: dynare("plain"))[0]
        k, z, c, seconds = np.loadtxt(Path(scratch, "table.txt")).T
    coefficients = np.linalg.lstsq(_cubic(k, z), c)[0]
    return whole, seconds[0], lambda k, z: (_cubic(k, z) @ coefficients, 0)
