"""A solution and its data as a state space: from a state and a draw to the observables."""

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
from jaxpea.estimation.likelihood.history import History
from jaxpea.numerics.arrays import or_one, take


class Outcome(NamedTuple):
    """What a period gives. A smoother asks for all of it, and a filter for the first three."""

    observables: Float[Array, " m"]
    pressures: Float[Array, " held"]
    state: Float[Array, " k"]
    variables: Float[Array, " n"]
    shocks: Float[Array, " u"]
    binds: Float[Array, " constraints"]
    lag: Float[Array, " states"]


class StateSpace(eqx.Module):
    """The state holds the model's states, and then the past values that the observables read.

    States, and observables without an error, are in logs where they keep their sign. A log-linear
    model is then linear. `noise` is the covariance of the measurement errors. `detail` is the
    level of the filter, and None leaves it to the model's structure.
    """

    law: LawOfMotion
    history: History
    noise: Float[Array, "m m"]
    detail: int | None = eqx.field(static=True, default=None)

    @property
    def structure(self) -> Structure:
        return self.law.structure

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
            and all(map(is_affine, self.history.formulas))
        )

    @property
    def chart(self) -> Chart:
        """Of all variables. One that can vanish has no log."""
        chart = self.law.chart
        return Chart(chart.centre, chart.unit, chart.logged & ~self.structure.vanishing)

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
        """The observables in the last of these periods."""
        economy, structure, read = self.law.economy, self.structure, list(self.read)

        def leaf(formula: Formula) -> Array:
            if formula.op == "parameter":
                return economy.parameters[structure.parameters.labels.index(formula.value)]
            return window[:, read.index(structure.variables.labels.index(formula.value)), None]

        return jnp.stack([evaluate(x, leaf).ravel()[-1] for x in self.history.formulas])

    def at_rest(self, variables: Float[Array, " n"]) -> Float[Array, " m"]:
        """The observables if the variables keep these values."""
        return self.measured(jnp.tile(take(variables, self.read), (self.depth + 1, 1)))

    def period(
        self, w: Float[Array, " k+e"], regime: Int[Array, ""], binds: Bool[Array, " held"] | None
    ) -> Outcome:
        """`w` is the state and the standard normal draws. What is undefined is NaN.

        With `binds`, the constraints are held on those sides, whatever their pressures say.
        """
        law, structure, k = self.law, self.structure, len(self.entries)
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
