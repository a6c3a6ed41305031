"""What the experiments on forecasting rules share: float64, and a row of panels in a file."""

import sys
import tempfile
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)


def panels(*titles):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.4 * len(titles), 3.6), layout="constrained")
    axes = figure.subplots(1, len(titles))
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title, fontsize=10)
    return figure, axes


def save(figure):
    """To the path on the command line, or else to the temporary directory."""
    default = Path(tempfile.gettempdir()) / f"{Path(sys.argv[0]).stem}.png"
    path = sys.argv[1] if len(sys.argv) > 1 else default
    for axis in figure.axes:
        if axis.get_legend_handles_labels()[0]:
            axis.legend(fontsize=8)
    figure.savefig(path, dpi=110)
    print(f"Figure: {path}")
