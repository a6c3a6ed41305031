"""Find a steady state at a file's own values: from the guess, and else block by block.

The result is where the search under `jit` starts, at any values of the parameters.
"""

import graphlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpea.dynare.steady.domains import Domain, domains_of
from jaxpea.dynare.steady.static import Equations
from jaxpea.equilibrium.units import scales_at_zero

# An equation holds if its residual is this small, beside its terms and its slopes.
_TOLERANCE = 1e-9
_STEPS, _LEAST_DAMPING, _MOST_DAMPING, _LONGEST_STEP = 80, 1e-8, 1e4, 1.5
_RANDOM_STARTS = 18
# Operations that one search may evaluate: some seconds.
_MOST_WORK = 2e6
# Differences leave a singular value of zero below this.
_SINGULAR = 1e-8
# Steps towards zero end below this share of a variable's scale.
_NEGLIGIBLE = 1e-14
# The scales are taken again where a search ends, and it goes on if one has moved by this factor.
_RESCALED, _MOST_RESCALINGS = 30, 2


class Found(NamedTuple):
    """`held` are the variables that the equations leave free, and `idle` as many equations.

    If there is no steady state, `culprit` is the equation at fault, and `values` the best point.
    """

    values: np.ndarray
    held: tuple[int, ...] = ()
    idle: tuple[int, ...] = ()
    culprit: int | None = None


class _Attempt(NamedTuple):
    start: np.ndarray
    domain: Domain
    is_relative: bool = True
    """Unless marginal utility is divided out, infinite consumption looks like a root."""


class _Linearised(NamedTuple):
    """The `errors` and their slopes are relative to the `sizes`. Those are of both `sides`."""

    errors: np.ndarray
    jacobian: np.ndarray
    sides: np.ndarray
    sizes: np.ndarray


class _End(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    is_root: bool


class Search:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._static, self._work = equations, equations.static, 0
        self._all = np.arange(len(self._static.variables))
        with np.errstate(all="ignore"):
            self._needed, self._likely = domains_of(equations)

    def run(self, guess: np.ndarray) -> Found:
        found = self._run(guess)
        is_dust = abs(found.values) < _NEGLIGIBLE * self._likely.at_zero
        is_dust &= found.values != guess
        return found._replace(values=np.where(is_dust, 0, found.values))

    def _rescale(self, z: np.ndarray) -> bool:
        """Take the scales at this point, and say whether they differ much from the last."""
        rows, old = np.unique(self._static.sides), self._likely.at_zero
        z = self._needed.inside(z)
        signed = ~self._likely.holds(np.zeros_like(z))
        units = self._likely.around(z).units(z)
        at = self._equations.slopes(rows, self._all, z, units)
        firm = np.array([self._equations.row(i, np.where(signed, z, 0))[1] != 0 for i in rows])
        new = scales_at_zero(at.jacobian / units, np.nan_to_num(at.size), firm, z, signed, np)
        self._needed, self._likely = (x._replace(at_zero=new) for x in (self._needed, self._likely))
        return bool(abs(np.log(new / old)).max(initial=0) > np.log(_RESCALED))

    def _run(self, guess: np.ndarray) -> Found:
        with np.errstate(all="ignore"):
            self._rescale(guess)
            found = self._solved(guess, self._all)
            for _ in range(_MOST_RESCALINGS):
                if found.culprit is not None or not self._rescale(found.values):
                    break
                found = self._solved(found.values, self._all)
            if found.culprit is not None:
                return found
            held, idle = self._undetermined(found.values)
            kept = [i for i in held if self._needed.holds(guess)[i]]
            if not np.array_equal(found.values[kept], guess[kept]):
                start = np.where(np.isin(self._all, kept), guess, found.values)
                again = self._solved(start, np.delete(self._all, kept))
                found = again if again.culprit is None else found
            return found._replace(held=held, idle=idle)

    def _solved(self, guess: np.ndarray, columns: np.ndarray) -> Found:
        if len(multipliers := self._static.system.multipliers):
            # The planner's conditions are linear in them.
            own = np.flatnonzero(np.isin(self._static.variables, multipliers))
            free = _Attempt(guess[own], self._likely.take(own).unbounded(), is_relative=False)
            guess = self._descend(self._all, own, guess, free).values
        for attempt in self._from_guess(guess, columns):
            if (end := self._descend(self._all, columns, guess, attempt)).is_root:
                return Found(end.values)
        return self._by_blocks(guess, columns)

    def _from_guess(self, z: np.ndarray, columns: Any) -> Iterator[_Attempt]:
        guess, likely = z[columns], self._likely.take(columns)
        yield _Attempt(guess, likely.around(guess))
        yield _Attempt(guess, likely.around(guess), is_relative=False)
        yield _Attempt(guess, likely.unbounded(), is_relative=False)

    def _from_anywhere(self, z: np.ndarray, columns: Any) -> Iterator[_Attempt]:
        domains = self._likely.take(columns), self._needed.take(columns)
        generator, (first, *others) = np.random.default_rng(0), self._from_guess(z, columns)
        yield _Attempt(domains[0].inside(z[columns]), domains[0])
        for count in range(_RANDOM_STARTS):
            domain = domains[count % 3 == 2]
            step = generator.normal(size=len(columns)) * (0.5 + count / 10)
            yield _Attempt(domain.moved(domain.inside(z[columns]), step), domain, count % 4 < 3)
        yield from (first, *others)

    def _by_blocks(self, guess: np.ndarray, columns: np.ndarray) -> Found:
        """Each block needs only those before it, so the first that fails is the one at fault."""
        z = guess.copy()
        blocks = list(self._blocks(guess, columns))
        unused = np.setdiff1d(columns, [i for _, own in blocks for i in own]).astype(int)
        z[unused] = self._needed.inside(z)[unused]
        for rows, own in blocks:
            ends = []
            for attempt in self._from_anywhere(z, own):
                ends.append(self._descend(rows, own, z, attempt))
                if ends[-1].is_root or not len(own) or self._work > _MOST_WORK:
                    break
            best = min(ends, key=lambda end: (not end.is_root, _size(end.errors)))
            z = best.values
            if not best.is_root:
                return Found(
                    z, culprit=int(rows[np.argmax(np.nan_to_num(abs(best.errors), nan=np.inf))])
                )
        return Found(z)

    def _blocks(self, guess: np.ndarray, columns: np.ndarray) -> Iterator[tuple[Any, Any]]:
        """Simultaneous equations with their variables. One that is left over has none."""
        from scipy.sparse import csgraph, csr_array

        pattern = self.pattern(guess)[:, columns]
        # A variable that cancels from its own law of motion leaves that equation nothing to set.
        settable = pattern.copy()
        for column in np.flatnonzero(~pattern.any(axis=0)):
            name = self._static.variables[columns[column]]
            own = [
                i for i, lags in enumerate(self._static.lags) if name in lags and settable[i].any()
            ]
            settable[sorted(own, key=lambda i: len(self._static.reads[i]))[:1]] = False
        own = csgraph.maximum_bipartite_matching(csr_array(settable), perm_type="column")
        needs = pattern[:, own] & (own >= 0)
        count, labels = csgraph.connected_components(csr_array(needs), connection="strong")
        before = {i: set(labels[needs[labels == i].any(axis=0)]) - {i} for i in range(count)}
        for label in graphlib.TopologicalSorter(before).static_order():
            rows = np.flatnonzero(labels == label)
            yield rows, columns[own[rows][own[rows] >= 0]]

    def pattern(self, guess: np.ndarray) -> np.ndarray:
        """Which variables each equation depends on, less those that cancel, as in x - x(-1)."""
        pattern, generator = np.zeros((len(self._all),) * 2, bool), np.random.default_rng(1)
        with np.errstate(all="ignore"):
            for _ in range(2):
                step = 0.1 * generator.normal(size=len(guess))
                z = self._likely.moved(self._likely.inside(guess), step)
                at = self._equations.slopes(self._all, self._all, z, self._likely.units(z))
                pattern |= ~(abs(at.jacobian) <= _TOLERANCE * at.size[:, None])
        for row, (reads, steps) in enumerate(
            zip(self._static.reads[: len(guess)], self._static.steps, strict=False)
        ):
            has_kink = any(x.op.endswith(("max", "min", "choose")) for x in steps)
            pattern[row] = np.isin(self._all, reads) & (pattern[row] | has_kink)
        return pattern

    def _linearised(
        self, rows: Any, columns: Any, z: np.ndarray, domain: Domain, is_relative: bool
    ) -> _Linearised:
        """A constraint takes the side that is the lesser on its own scale."""
        sides = self._static.sides[:, rows]
        rows, places = np.unique(sides, return_inverse=True)
        places = places.reshape(sides.shape)
        self._work += sum(len(self._static.steps[row]) + 20 for row in rows)
        residual, size, jacobian, of_size = self._equations.slopes(
            rows, columns, z, domain.units(z[columns])
        )
        divided = [
            is_relative and self._static.is_forward[i] and len(self._static.terms[i]) > 1
            for i in rows
        ]
        divided = np.array(divided) & (size > 0)
        divisor = np.where(divided, size, 1)
        residual, size = residual / divisor, size / divisor
        jacobian = (jacobian - (divided * residual)[:, None] * of_size) / divisor[:, None]
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0)
        sizes = size + abs(jacobian).max(axis=1, initial=0)
        sizes = np.where(sizes > 0, sizes, 1)
        taken = np.take_along_axis(places, np.argmin((residual / sizes)[places], axis=0)[None], 0)[
            0
        ]
        return _Linearised(
            (residual / sizes)[taken],
            (jacobian / sizes[:, None])[taken],
            residual[places],
            sizes[places],
        )

    def _descend(self, rows: Any, columns: Any, z: np.ndarray, attempt: _Attempt) -> _End:
        """Levenberg-Marquardt steps in these variables alone."""
        start, domain, is_relative = attempt

        def at(x: np.ndarray) -> np.ndarray:
            point = z.copy()
            point[columns] = x
            return point

        x, damping = start, _LEAST_DAMPING
        errors, jacobian, _, sizes = self._linearised(rows, columns, at(x), domain, is_relative)
        for count in range(_STEPS):
            if not np.isfinite(errors).all() or damping > _MOST_DAMPING:
                break
            if _size(errors) < (1e-13 if count == 0 else 1e-15):
                return _End(at(x), errors, is_root=True)
            step = _damped_step(jacobian, errors, damping)
            length = abs(step).max(initial=0)
            trial = domain.moved(x, step / max(1, length / _LONGEST_STEP))
            new = self._linearised(rows, columns, at(trial), domain, is_relative)
            is_better = np.sum((new.sides / sizes).min(axis=0) ** 2) < np.sum(errors**2)
            # A small residual is not enough: it also shrinks along a drift to zero or infinity.
            if _size(errors) < _TOLERANCE and (not is_better or length < _TOLERANCE**0.8):
                return _End(at(trial if is_better else x), errors, is_root=True)
            if is_better:
                x, (errors, jacobian, _, sizes) = trial, new
            damping = damping / 5 if is_better else max(4 * damping, 1e-3)
            damping = _LEAST_DAMPING if damping < 1e-5 else damping
        return _End(at(x), errors, is_root=False)

    def _undetermined(self, z: np.ndarray) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """A state whose own equation says nothing is the first choice of what to hold."""
        static = self._static
        jacobian = self._linearised(self._all, self._all, z, self._likely.around(z), False)[1]
        left, values, right = np.linalg.svd(jacobian)
        if not (count := int(np.sum(values < _SINGULAR))):
            return (), ()
        idle = _pivots(left[:, -count:], np.ones(len(z)))
        states, own = set().union(*static.lags), set().union(*(static.lags[i] for i in idle))
        declared = set(static.variables) - {*static.system.auxiliary, *static.system.multipliers}
        ranks = [(x in own) + (x in states) + (x in declared) for x in static.variables]
        return _pivots(right[-count:].T, 100.0 ** np.array(ranks)), idle


def _size(errors: np.ndarray) -> float:
    return float(np.nan_to_num(abs(errors), nan=np.inf).max(initial=0))


def _damped_step(jacobian: np.ndarray, errors: np.ndarray, damping: float) -> np.ndarray:
    count = jacobian.shape[1]
    system = np.vstack([np.column_stack([jacobian, errors]), damping * np.eye(count, count + 1)])
    r = np.linalg.qr(system, mode="r")
    return -np.linalg.solve(r[:count, :count], r[:count, count])  # pyright: ignore


def _pivots(directions: np.ndarray, weights: np.ndarray) -> tuple[int, ...]:
    """As many entries as there are directions, which together pin those down."""
    chosen = []
    for _ in range(directions.shape[1]):
        lengths = np.linalg.norm(directions, axis=1)
        chosen.append(int(np.argmax(weights * np.where(lengths > 1e-4, lengths, 0))))
        unit = directions[chosen[-1]] / lengths[chosen[-1]]
        directions = directions - np.outer(directions @ unit, unit)
    return tuple(sorted(chosen))
