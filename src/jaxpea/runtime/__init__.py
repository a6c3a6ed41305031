"""How programs run: in NumPy at first, and by XLA once that pays. It changes speed, never meaning.

The rest of jaxpea uses the names below. All of JAX's unstable interfaces are behind them.
"""

from jaxpea.runtime import deadline
from jaxpea.runtime.compilation import compiled, cores, full_precision
from jaxpea.runtime.kernels.joining import in_one_kernel
from jaxpea.runtime.kernels.lanewise import lanewise
from jaxpea.runtime.tiers import tiered
from jaxpea.runtime.tracers import constant, is_staged, is_traced

__all__ = [
    "compiled",
    "constant",
    "cores",
    "deadline",
    "full_precision",
    "in_one_kernel",
    "is_staged",
    "is_traced",
    "lanewise",
    "tiered",
]
