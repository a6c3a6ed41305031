"""Draw the README's figure into docs/policy.png."""

from pathlib import Path

import jax

import jaxpea as pea

jax.config.update("jax_enable_x64", True)

axes = pea.plot.policy(pea.solve(pea.models.irreversible_growth()), ["c", "i", "mu"])
axes[0].figure.savefig(Path(__file__).parent.parent / "docs" / "policy.png", dpi=100)
