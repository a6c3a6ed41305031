"""The other tests replace the compiler's flags with quicker ones. This one runs those that ship."""

import json
import os
import subprocess
import sys

import jax
from economies import approx, burnside_price

PROGRAM = """
import json, jax, jaxpea as pea
jax.config.update("jax_enable_x64", True)
flags, jit = {}, jax.jit

def noting(function, **options):
    flags[getattr(function, "__name__", "")] = options.get("compiler_options")
    return jit(function, **options)

jax.jit = noting
prices, model = [], pea.models.burnside()
while not flags.get("search_from") and len(prices) < 1000:
    prices.append(float(pea.solve(model).policy({})["v"]))
print(json.dumps([[prices[0], prices[-1]], flags["search_from"]]))
"""


def test_the_shipped_flags_are_accepted_and_give_the_closed_form():
    environment = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True
    )
    prices, flags = json.loads(done.stdout)
    assert prices == approx([burnside_price(0.0179)] * 2, rel=1e-9)
    # A program whose flags are refused is compiled again without any.
    assert "cpu-parallel-task-assigner" in flags["xla_disable_hlo_passes"]
    assert "xla_backend_optimization_level" not in flags
    assert jax.__version_info__ >= (0, 11) or flags["xla_cpu_use_fusion_emitters"] is False
