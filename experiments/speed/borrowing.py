"""Warm solves of two models with a borrowing limit, beside endogenous grids of equal error."""

from functools import partial

from speed import endogenous_grid as grids
from speed.timing import header, row, shown, warm

import jaxpea as pea

CASES = (
    (pea.models.bianchi, grids.BIANCHI, grids.solve_bianchi, grids.BIANCHI_SETTINGS),
    (
        pea.models.buffer_stock,
        grids.BUFFER_STOCK,
        grids.solve_buffer_stock,
        grids.BUFFER_STOCK_SETTINGS,
    ),
)


def run(_):
    header("model", "jaxpea", "error", "endogenous grid", "its time", "its error", "times slower")
    for build, scored, peer, ladder in CASES:
        model = build()
        error = grids.euler_error(scored, pea.solve(model).policy).mean_log10
        # The coarsest grid that is as accurate, or else the finest.
        for settings in ladder:
            if (theirs := grids.euler_error(scored, peer(*settings)).mean_log10) <= error:
                break
        ours, peers = warm(partial(pea.solve, model)), warm(partial(peer, *settings))
        size = " × ".join(map(str, settings[:-1]))
        cells = shown(ours), f"{error:.1f}", size, shown(peers), f"{theirs:.1f}"
        row(f"`{model.name}`", *cells, f"{ours / peers:.0f}")
