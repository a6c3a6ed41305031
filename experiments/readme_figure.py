"""Draw the README's figure into docs/policy.png."""

from pathlib import Path

import jax

import jaxpea as pea

jax.config.update("jax_enable_x64", True)

axes = pea.plot.policy(pea.solve(pea.models.buffer_stock()), ["c", "a"], against="z")
axes[0].figure.savefig(Path(__file__).parent.parent / "docs" / "policy.png", dpi=100)
