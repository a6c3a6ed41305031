"""Numbers that identify a model in any version of JAX, so that stored results can be matched."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpea.compilation import compiled
from jaxpea.equilibrium.economy import named_inputs
from jaxpea.equilibrium.structure import Structure


def wiggle(count: int, phase: float) -> np.ndarray:
    return np.sin(phase + 2.3 * np.arange(count))


@compiled("structure")
def fingerprint(
    structure: Structure, parameters: Float[Array, " parameters"], centre: Float[Array, " n"]
) -> Array:
    """The shocks' distribution, and the model's functions at fixed points around `centre`."""
    process = structure.process({"p": structure.parameters.view(parameters)})

    def at(size: Array) -> Array:
        now, lag, lead = (
            centre + size * (jnp.abs(centre) + 0.01) * wiggle(len(centre), i) for i in (1, 2, 3)
        )
        phi = structure.phi.flat(named_inputs(structure, parameters, centre, now=now, lead=lead))
        inputs = named_inputs(
            structure,
            parameters,
            centre,
            now=now,
            lag=lag[structure.state_index],
            shock=process["mean"] + size * wiggle(structure.shocks.size, 4),
            E=phi * (1 + size * wiggle(len(phi), 5)),
        )
        return jnp.concatenate([structure.g.flat(inputs), phi])

    near_and_far = jax.vmap(at)(jnp.array([0.01, -0.01, 0.3, -0.3]))
    parts = (process[name] for name in ("mean", "loading", "offsets", "transition"))
    return jnp.concatenate(
        [jnp.full(1, structure.uniform), *map(jnp.ravel, (near_and_far, *parts))]
    )


def agree(ours: ArrayLike, theirs: ArrayLike, exact: bool) -> bool:
    """`exact` is for numbers that were both computed in float64."""
    relative, absolute = (1e-8, 1e-11) if exact else (1e-2, 1e-4)
    return np.shape(ours) == np.shape(theirs) and np.allclose(
        ours, theirs, relative, absolute, equal_nan=True
    )
