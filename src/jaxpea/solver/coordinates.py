"""Choose logs or levels, and units, for the variables, the arguments of ψ and its values."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart, Frame
from jaxpea.approximation.integration import Integration, RealisedDraw
from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import linear_root
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.signs import products_kept
from jaxpea.equilibrium.terms import expanded
from jaxpea.equilibrium.units import STDS_PER_UNIT, rough_scale
from jaxpea.errors import InputError, Status, listing
from jaxpea.numerics.arrays import largest, or_one, safe_sqrt
from jaxpea.numerics.orthogonal import qr
from jaxpea.runtime import constant, is_staged, tiered
from jaxpea.solver.points import Spread

# A steady state of φ below this share of its usual size is taken for zero.
_LEAST_SHARE = 1e-4
# As a share of the change in φ when every variable moves by its unit.
_CLEAR_OF_ZERO = 0.01


def blank_law(
    economy: Economy, psi: Psi, noise: Array, *, far_states: bool = False, all_logs: bool = False
) -> tuple[LawOfMotion, Spread]:
    """A law with its coordinates chosen, and no ψ yet.

    With `all_logs` every expectation is in logs, so that a solve fails if one changes sign.
    `check_logs` says so beforehand.
    """
    structure, steady = economy.structure, economy.steady
    chart = Chart.around(steady, economy.unit, economy.logged)
    inputs = input_chart(economy, chart)
    spread = spread_of(economy, inputs)
    outputs = _outputs(economy, chart, spread.root, noise)
    if all_logs:
        outputs = Chart.around(outputs.centre, outputs.unit, jnp.ones_like(outputs.logged))
    d = structure.arguments.size
    coefficients = jnp.zeros((structure.regimes, psi.terms(d), structure.expectations.size))
    frame = Frame(jnp.zeros(d), jnp.eye(d))
    parts = economy, chart, inputs, outputs, psi, frame, coefficients
    return LawOfMotion(*parts, far_states=far_states), spread


def spread_of(economy: Economy, inputs: Chart) -> Spread:
    structure, root = economy.structure, linear_root(economy)
    if structure.state is None:
        slope = economy.linear_motion()[2][structure.variables.index(structure.arguments.names)]
    else:
        slope = _state(economy)[1]
    slope /= inputs.unit[:, None]
    std = safe_sqrt(jnp.sum((slope @ root) ** 2, axis=1))
    # An argument that is constant to first order still needs a width.
    typical = jnp.where(largest(std) > 1e-10, jnp.minimum(largest(std), 0.05), 0.05)
    # One that barely enters the equations has a unit far beyond its level and its own range.
    own = jnp.where(std > 1e-7, jnp.minimum(1e3 * std, 1 / 16), 1)
    own = jnp.maximum(jnp.abs(inputs.centre) / inputs.unit, own)
    floor = 0.1 * typical * jnp.minimum(1, own)
    std = jnp.sqrt(std**2 + floor**2)
    shape = jnp.eye(len(std))
    if structure.state is None:
        among = structure.states.index(structure.core_states.names)
        onward = (
            jnp.zeros_like(shape)
            .at[:, structure.arguments.index(structure.core_states.names)]
            .set(slope[:, among])
        )
        onward *= inputs.unit * std / std[:, None]
        r = qr(jnp.vstack([shape, onward / 2]))[1]
        shape = jax.scipy.linalg.solve_triangular(r * jnp.sign(jnp.diag(r))[:, None], shape).T
    return Spread(root, slope, std, shape)


def check_logs(law: LawOfMotion, noise: Array, rule: Integration) -> None:
    """Refuse logs for an expectation that changes sign, unless a transformation hides that."""
    economy, chart, noise = constant((law.economy, law.chart, noise))
    if is_staged((economy, noise)) or int(economy.status) != Status.CONVERGED:
        return
    is_realised = isinstance(rule, RealisedDraw)
    can_be = _can_be_logged(economy, chart, noise, is_realised)
    require_logs(law, can_be, "realised value" if is_realised else "expectation")


def require_logs(law: LawOfMotion, logged: Bool[Array, " m"], what: str = "expectation") -> None:
    if is_staged(logged := constant(logged)):
        return
    if (refused := np.flatnonzero(~np.asarray(logged))).size:
        names = listing(f"'{law.structure.expectations.labels[i]}'" for i in refused)
        raise InputError(
            f"LeastSquares(logs=True) cannot take the log of {names}: the {what} is zero at the "
            "steady state, or changes sign near it. Leave `regression` out, which takes logs "
            "wherever it can, or write the expectation as a difference of positive ones."
        )


@tiered("is_realised")
def _can_be_logged(
    economy: Economy, chart: Chart, noise: Array, is_realised: bool
) -> Bool[Array, " m"]:
    """A rule takes the log after it has averaged, so there φ itself may change sign."""
    root = linear_root(economy)
    v = noise[:, : len(root)] @ root.T
    phi = jnp.stack([_integrands(economy, chart, v, direction) for direction in (1, -1)])
    centre, phi = phi[0, 0], jnp.where(jnp.isfinite(phi), phi, phi[0, 0])
    is_clear = jnp.abs(centre) > _LEAST_SHARE * jnp.abs(phi[0]).mean(axis=0)
    fitted = phi[0] if is_realised else phi.mean(axis=0)
    return is_clear & (jnp.sign(fitted) == jnp.sign(centre)).all(axis=0)


def _integrands(
    economy: Economy, chart: Chart, v: Float[Array, "points v"], direction: int
) -> Float[Array, "1+points m"]:
    """φ at the steady state, and then at first order from each v. Next period's surprise is
    another point's shock, in this `direction`."""
    structure, steady = economy.structure, economy.steady
    motion, _, response = economy.linear_motion()
    surprise = direction * jnp.roll(v, 1, axis=0).at[:, : structure.states.size].set(0)
    dates = v, v @ motion.T + surprise
    if structure.chains:
        dates = (jnp.clip(x, *_limits(economy)) for x in dates)
    now, lead = (chart.level(x @ response.T / chart.unit) for x in dates)
    now, lead = (jnp.vstack([steady, x]) for x in (now, lead))
    return jax.vmap(lambda a, b: structure.phi.flat(economy.inputs(now=a, lead=b)))(now, lead)


def _outputs(economy: Economy, chart: Chart, root: Array, noise: Array) -> Chart:
    """Logs for each φ that keeps its sign on a cloud from the first-order solution."""
    structure = economy.structure
    # Wider than the model will range, so that a sign that can change is seen to.
    v = jax.lax.stop_gradient(1.5 * noise[:, : len(root)] @ root.T)
    phi = _integrands(economy, chart, v, 1)
    centre, seen = phi[0], jax.lax.stop_gradient(jnp.where(jnp.isfinite(phi), phi, phi[0]))
    natural = jnp.abs(economy.phi_lead) @ economy.unit
    # Beside what the variables' units do to φ, less than this is rounding.
    dust = 1e-20 * jax.lax.stop_gradient(or_one(natural))
    size = jnp.exp(jnp.mean(jnp.log(jnp.abs(seen) + 1e-10 * dust), axis=0))
    # A square of deviations has no size at first order, and is measured by what it would move.
    effect = largest(economy.on_beliefs / economy.unit[:, None], axis=0)
    is_flat = (natural + jnp.abs(centre) < 1e-3 * size) & (effect * size > 1e-13)
    natural = jnp.where(is_flat, 1 / or_one(effect), natural)
    logged = (jnp.sign(seen) == jnp.sign(centre)).all(axis=0) & (
        jnp.abs(centre) > _LEAST_SHARE * size + 1e-9 * dust
    )
    unit = 2 ** jnp.round(jnp.log2(or_one(jnp.where(size > dust, size, 0) + natural)))
    return Chart.around(centre, jax.lax.stop_gradient(unit), logged & (not structure.linear))


def _limits(economy: Economy) -> tuple[Float[Array, " v"], Float[Array, " v"]]:
    """Of (Δs, Δu). The first order takes a Markov chain for normal, but it has extreme values."""
    structure, moves = economy.structure, jax.lax.stop_gradient(economy.shocks.offsets)
    is_chain = np.pad(structure.shocks.mask(structure.chains), (structure.states.size, 0))
    moves = jnp.pad(moves, ((0, 0), (structure.states.size, 0)))
    low, high = moves.min(axis=0), moves.max(axis=0)
    return jnp.where(is_chain, low, -jnp.inf), jnp.where(is_chain, high, jnp.inf)


def input_chart(economy: Economy, chart: Chart) -> Chart:
    structure = economy.structure
    if structure.period is None:
        return chart.take(structure.variables.index(structure.arguments.names))
    centre, slope = _state(economy)
    positive = structure.arguments.mask(
        n for group, n in structure.period.positive() if group == "x"
    )
    assert structure.state is not None
    entries = expanded(structure.state, structure.variables, structure.arguments.names)
    positive = products_kept(entries, economy.stays_positive) | positive
    moves = jnp.append(economy.unit[structure.state_index], STDS_PER_UNIT * economy.stderrs)
    unit = jnp.maximum(jnp.abs(centre), rough_scale(largest(slope * moves, axis=1)))
    unit = 2 ** jnp.round(jnp.log2(jax.lax.stop_gradient(unit)))
    return Chart.around(centre, unit, (centre > 0) & positive)


def _state(economy: Economy) -> tuple[Float[Array, " d"], Float[Array, "d v"]]:
    """A closed form's x at the steady state, and its slope on (Δs_{t-1}, Δu_t)."""
    structure = economy.structure
    k = structure.states.size

    def state(v: Array) -> Array:
        assert structure.state is not None
        return structure.state.flat(economy.inputs(lag=v[:k], shock=v[k:]))

    v = jnp.concatenate([economy.steady[structure.state_index], economy.shocks.mean])
    return state(v), jax.jacfwd(state)(v)


def charts_at_rest(economy: Economy) -> tuple[Chart, Chart, Chart]:
    """Of the variables, and of the arguments and the values of ψ. They need no first order."""
    structure, chart = economy.structure, Chart.around(economy.steady, economy.unit, economy.logged)
    inputs = input_chart(economy, chart)
    if structure.period is None:
        vanishing = structure.vanishing[structure.variables.index(structure.arguments.names)]
        inputs = Chart(inputs.centre, inputs.unit, inputs.logged & ~vanishing)
    return chart, inputs, _outputs_at_rest(economy)


def _outputs_at_rest(economy: Economy) -> Chart:
    """Logs for each φ that is clear of zero, until a knot shows that it changes sign.

    A portfolio turns on small differences of expectations, whose errors cancel only if all of them
    are interpolated alike.
    """
    structure, steady = economy.structure, economy.steady
    centre = structure.phi.flat(economy.inputs(now=steady, lead=steady))
    slope = jnp.nan_to_num(jnp.abs(economy.phi_lead) @ economy.unit, posinf=0)
    clear = jnp.abs(centre) > _CLEAR_OF_ZERO * slope
    # A square or a dummy has no slope at the steady state, and is measured further out.
    far = steady + economy.unit
    change = jnp.abs(structure.phi.flat(economy.inputs(now=far, lead=far)) - centre)
    unit = jnp.where(slope > 0, slope, rough_scale(jnp.nan_to_num(change, posinf=0)))
    return Chart.around(centre, unit, clear)
