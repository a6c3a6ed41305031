"""A solution and its data as a state space: from a state and a draw to the observables."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Chart
from jaxpea.dynamics.formulas import Formula, evaluate, find, is_affine
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import step
from jaxpea.equilibrium.branches import HeldEconomy, constraints, held_constraints, pressures
from jaxpea.equilibrium.structure import Structure
from jaxpea.estimation.likelihood.filtering.products import growing_levels
from jaxpea.estimation.likelihood.history import History
from jaxpea.numerics.arrays import or_one, safe_sqrt, take


class Outcome(NamedTuple):
    """What a period gives. A smoother asks for all of it, and a filter for the first three."""

    observables: Float[Array, " m"]
    pressures: Float[Array, " held"]
    state: Float[Array, " k"]
    variables: Float[Array, " n"]
    shocks: Float[Array, " u"]
    binds: Float[Array, " constraints"]
    lag: Float[Array, " states"]


class Detail(NamedTuple):
    """What a result, and not the model's structure, has decided about the filter.

    Attributes:
        level: how many steps finer it is than the first choice.
        roots: the number of unit roots, if that may not change with the parameters.
    """

    level: int = 0
    roots: int | None = None


class FirstOrder(NamedTuple):
    """The slopes of a period on last period's state, and then on the draws."""

    observables: Float[Array, "m k+e"]
    state: Float[Array, "k k+e"]
    variables: Float[Array, "n k+e"]


class StateSpace(eqx.Module):
    """The state holds the model's states, and then the past values that the observables read.

    States, and observables without an error, are in logs where they keep their sign. A log-linear
    model is then linear. `noise` is the covariance of the measurement errors. `detail` holds
    the fields of a `Detail`, and None leaves the filter to the model's structure.
    """

    law: LawOfMotion
    history: History
    noise: Float[Array, "m m"]
    detail: tuple[int, int | None] | None = eqx.field(static=True, default=None)

    @property
    def structure(self) -> Structure:
        return self.law.structure

    @property
    def settled(self) -> Detail:
        return Detail() if self.detail is None else Detail(self.detail[0], self.detail[1])

    def with_detail(self, **changes: int | None) -> "StateSpace":
        return dataclasses.replace(self, detail=self.settled._replace(**changes))

    @property
    def depth(self) -> int:
        return max(formula.depth for formula in self.history.formulas)

    @property
    def read(self) -> np.ndarray:
        """The entries of the variables that the observables read."""
        labels = self.structure.variables.labels
        return np.array([labels.index(x.value) for x in find(self.history.formulas, "variable")])

    @property
    def entries(self) -> np.ndarray:
        """The variable of which each entry of the state is a value."""
        return np.r_[self.structure.state_index, np.tile(self.read, self.depth)]

    @property
    def sizes(self) -> Outcome:
        structure = self.structure
        layouts = structure.variables, structure.shocks, constraints(structure), structure.states
        own = len(self.noise), held_constraints(structure).size, len(self.entries)
        return Outcome(*own, *(layout.size for layout in layouts))  # pyright: ignore[reportArgumentType]

    @property
    def is_linear(self) -> bool:
        g = self.structure.g
        return (
            self.law.is_first_order
            and all(g.is_linear(equation) for _, equation in self.structure.reporting)
            and (self.structure.original is not None or all(map(is_affine, self.history.formulas)))
        )

    @property
    def moving_law(self) -> LawOfMotion:
        """With the constants that the model has lost so as to have a steady state."""
        law = self.law
        if not self.history.drifts:
            return law
        economy = dataclasses.replace(law.economy, structure=_drifting(self.structure))
        if not law.is_first_order:
            return law.replace(economy=economy)
        drift = self.drift()
        centre = law.outputs.centre + economy.phi_lead @ drift
        outputs = dataclasses.replace(law.outputs, centre=centre)
        return law.replace(economy=economy, outputs=outputs, drift=drift)

    def drift(self) -> Float[Array, " n"]:
        """What those constants add to each variable in a period, to first order."""
        economy, structure = self.law.economy, self.structure
        if not self.history.drifts or structure.drift is None:
            return jnp.zeros_like(economy.steady)
        lost = dict.fromkeys(structure.equations.names, 0.0) | structure.drift(economy.inputs())
        unit, states = economy.unit, structure.state_index
        closed = economy.system.closed(economy.transition * unit[states] / unit[:, None], states)
        constants = structure.equations.join(lost) / economy.side_units[0]
        return -unit * jnp.linalg.solve(closed + economy.system.lead, constants)

    @property
    def chart(self) -> Chart:
        """Of all variables. One that can vanish has no log."""
        chart = self.law.chart
        logged = chart.logged & ~self.structure.vanishing
        if self.is_linear or not (grows := growing_levels(self.structure)).any():
            return Chart(chart.centre, chart.unit, logged)
        return Chart.around(chart.centre, chart.unit, logged | (grows & (chart.centre > 0)))

    @property
    def in_logs(self) -> Bool[Array, " m"]:
        history, labels = self.history, self.structure.variables.labels
        if history.demeaned or history.trend is not None:
            return jnp.zeros(len(self.noise), bool)
        plain = np.array([x.op == "variable" for x in history.formulas])
        places = [labels.index(x.value) if x.op == "variable" else 0 for x in history.formulas]
        return (jnp.diag(self.noise) == 0) & self.chart.logged[np.array(places)] & plain

    def offsets(self, extra: int = 0) -> Float[Array, "t m"]:
        """What the data hold beyond the model's observables, also in `extra` later periods."""
        economy, history = self.law.economy, self.history
        trends = history.trends(self.structure.parameters.view(economy.parameters), extra)
        return trends - self.at_rest(economy.steady) if history.demeaned else jnp.asarray(trends)

    def targets(self) -> tuple[Float[Array, "t m"], Bool[Array, "t m"]]:
        """The data as `Outcome.observables`, with zeros for those missing, and which are there."""
        seen = ~jnp.isnan(self.history.values)
        values = jnp.where(seen, self.history.values, 1) - self.offsets()
        return jnp.where(seen, self.logged(values), 0), seen

    def spreads(self) -> Float[Array, " m"]:
        """How much each series varies: the lesser of what its levels and its changes do."""
        targets, seen = jax.lax.stop_gradient(self.targets())
        levels = jnp.where(seen, targets, jnp.nan)
        of_levels, of_changes = (jnp.nanstd(x, axis=0) for x in (levels, jnp.diff(levels, axis=0)))
        least = jnp.where(of_changes > 1e-6 * of_levels, jnp.fmin(of_levels, of_changes), of_levels)
        size = jnp.nan_to_num(jnp.nanmax(jnp.abs(levels), axis=0))
        return jnp.where(least > 1e-9 * size, least, 1e-2 * or_one(size))

    def logged(self, values: Float[Array, "*t m"]) -> Float[Array, "*t m"]:
        """NaN where there is no log."""
        in_logs = self.in_logs
        logs = jnp.log(jnp.where(in_logs & (values > 0), values, 1))
        return jnp.where(in_logs, jnp.where(values > 0, logs, jnp.nan), values)

    def measured(self, window: Float[Array, "t read"]) -> Float[Array, " m"]:
        """The observables in the last of these periods. A model's expansion expands them too."""
        if self.structure.original is None:
            return self._formulas(window)
        rest = jnp.broadcast_to(take(self.law.economy.steady, self.read), window.shape)
        return jnp.add(*jax.jvp(self._formulas, (rest,), (window - rest,)))

    def _formulas(self, window: Float[Array, "t read"]) -> Float[Array, " m"]:
        economy, structure, read = self.law.economy, self.structure, list(self.read)

        def leaf(formula: Formula) -> Array:
            if formula.op == "parameter":
                return economy.parameters[structure.parameters.labels.index(formula.value)]
            return window[:, read.index(structure.variables.labels.index(formula.value)), None]

        return jnp.stack([evaluate(x, leaf).ravel()[-1] for x in self.history.formulas])

    def at_rest(self, variables: Float[Array, " n"]) -> Float[Array, " m"]:
        """The observables if the variables keep these values."""
        return self.measured(jnp.tile(take(variables, self.read), (self.depth + 1, 1)))

    def outcomes(
        self, now: Float[Array, "n c"], past: Float[Array, "past c"]
    ) -> tuple[Float[Array, "m c"], Float[Array, "k c"]]:
        """What these moves of coordinates do to the observables and the state, to first order."""
        steady, states = self.law.economy.steady, self.structure.state_index
        rest = jnp.tile(take(steady, self.read), (self.depth + 1, 1))
        slopes = jax.jacfwd(lambda x: self.logged(self.measured(x)))(rest)
        slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0) * take(self.chart.unit, self.read)
        window = jnp.vstack([past, now[self.read]])
        observables = slopes.reshape(len(slopes), -1) @ window
        return observables, jnp.vstack([now[states], window[len(self.read) :]])

    def first_order(self) -> FirstOrder:
        """In the coordinates of `chart`, and with any Markov chain at its mean."""
        economy, unit, states = self.law.economy, self.chart.unit, self.structure.state_index
        k, past = len(self.entries), len(self.entries) - len(states)
        on_states = jnp.pad(economy.transition * take(unit, states), ((0, 0), (0, past)))
        now = jnp.hstack([on_states, economy.impact @ economy.shocks.loading]) / unit[:, None]
        return FirstOrder(*self.outcomes(now, jnp.eye(k, now.shape[1])[len(states) :]), now)

    def loadings(self) -> Float[Array, "t u e"] | None:
        """Of the shocks on the draws, if the data's periods differ in that."""
        scales, sizes = self.history.shock_scales, self.history.shock_sizes
        if scales is None and sizes is None:
            return None
        loading = self.law.economy.shocks.loading
        scaled = loading * (1 if scales is None else scales[:, :, None])
        if sizes is None:
            return scaled
        stds = safe_sqrt(jnp.sum(loading**2, axis=1, keepdims=True))
        alone = np.eye(len(loading))[:, self.structure.innovation_rows]
        sized = (
            jnp.where(stds > 0, loading / or_one(stds), alone) * jnp.nan_to_num(sizes)[..., None]
        )
        return jnp.where(jnp.isnan(sizes)[..., None], scaled, sized)

    def with_loading(self, loading: Float[Array, "u e"] | None) -> "StateSpace":
        if loading is None:
            return self
        return eqx.tree_at(lambda x: x.law.economy.shocks.loading, self, loading)

    def period(
        self, w: Float[Array, " k+e"], regime: Int[Array, ""], binds: Bool[Array, " held"] | None
    ) -> Outcome:
        """`w` is the state and the standard normal draws. What is undefined is NaN.

        With `binds`, the constraints are held on those sides, whatever their pressures say.
        """
        law, k = self.moving_law, len(self.entries)
        structure = law.structure
        if binds is not None and len(binds):
            law = law.replace(economy=HeldEconomy.of(law.economy, binds, law.outputs.centre))
        chart = self.chart.take(self.entries)
        lag, past = jnp.split(chart.level(w[:k]), [structure.states.size])
        if structure.g.compares:
            lag = law.economy.with_chains_exact("now", structure.states, lag)
        path = step(law, lag, law.economy.shocks.value(w[k:], regime), regime)

        # The steady state stands in for what is undefined, whose NaN would spoil every gradient.
        defined = jnp.isfinite(path.now) & ~(self.chart.logged & (path.now <= 0))
        now = jnp.where(defined, path.now, law.economy.steady)
        window = jnp.vstack([past.reshape(self.depth, len(self.read)), take(now, self.read)])
        trial = self.logged(self.measured(jax.lax.stop_gradient(window)))
        sound = (path.fault < 0) & take(defined, self.read).all() & jnp.isfinite(trial).all()
        safe = jnp.where(sound, window, take(law.economy.steady, self.read))

        forecast = law.forecast(jnp.where(path.fault < 0, path.point, 0), regime)
        known = {"lag": jnp.where(sound, lag, take(law.economy.steady, structure.state_index))}
        inputs = law.economy.inputs(
            now=now, shock=path.shock, E=law.outputs.level(forecast), **known
        )
        state = chart.coordinate(jnp.append(take(now, structure.state_index), window[1:]))
        return Outcome(
            observables=jnp.where(sound, self.logged(self.measured(safe)), jnp.nan),
            pressures=jnp.where(sound, pressures(structure, inputs), jnp.nan),
            state=jnp.where(sound, state, jnp.nan),
            variables=jnp.where(sound & jnp.isfinite(path.now), path.now, jnp.nan),
            shocks=path.shock,
            binds=constraints(structure).join(structure.g.binding(inputs)).astype(float),
            lag=lag,
        )


@functools.lru_cache(16)
def _drifting(structure: Structure) -> Structure:
    if structure.original is not None:
        return structure
    return dataclasses.replace(structure, g=structure.drifting)
