"""How programs run: in NumPy at first, and by XLA once that pays. It changes speed, never meaning.

The rest of jaxpea uses the names below. All of JAX's unstable interfaces are behind them.
"""

from jaxpea.runtime import deadline
from jaxpea.runtime.compilation import compiled, full_precision
from jaxpea.runtime.control import branch, repeat
from jaxpea.runtime.devices import by_device, cores, fetched, kept_on_host, memory, numbers_at_once
from jaxpea.runtime.kernels.joining import in_one_kernel
from jaxpea.runtime.kernels.lanewise import lanewise
from jaxpea.runtime.linear_systems import solved_by
from jaxpea.runtime.tiers import staged, tiered
from jaxpea.runtime.tracers import at_once, constant, is_staged, is_traced

__all__ = [
    "at_once",
    "branch",
    "by_device",
    "compiled",
    "constant",
    "cores",
    "deadline",
    "fetched",
    "full_precision",
    "in_one_kernel",
    "is_staged",
    "is_traced",
    "kept_on_host",
    "lanewise",
    "memory",
    "numbers_at_once",
    "repeat",
    "solved_by",
    "staged",
    "tiered",
]
