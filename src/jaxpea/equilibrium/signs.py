"""Which entries of the variables the equations keep away from zero, so that logs cannot trap them.

An entry cannot be zero if the model is infinite there, or if an equation would then be left with
terms that all have one sign. The oldest cohort consumes what it saved, c = R a(-1), so its savings
cannot be zero because its consumption cannot. The budget c + a = R a(-1) then says the same of each
younger cohort in turn. A variable that is merely far from zero at the steady state is not among
these, since a large shock or a distant start can take it across.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.program import Inputs
from jaxpea.equilibrium.terms import Constant, Sum, Term


class Reason(NamedTuple):
    """The entry at `place` is not zero if these `terms` have one sign, and are not all zero."""

    place: int
    terms: frozenset[Term]


def reasons_in(equations: Sequence[Sum], integrands: Sequence[Sum]) -> Iterator[Reason]:
    for place, exponent in {pole for value in (*equations, *integrands) for pole in value.poles}:
        # These two terms agree only if the exponent is negative.
        yield Reason(place, frozenset([exponent.times(Term(-1)), exponent.times(exponent)]))
    for equation in equations:
        for entry in {entry for term in equation.terms for entry in term.factors}:
            others = frozenset(x for x in equation.terms if entry not in x.factors)
            # Logs pay where they match other variables' logs. Beside exponentials alone, the
            # author has already chosen which variables are in logs.
            if any(term.needs for term in others):
                yield Reason(entry.place, others)


class Signs(NamedTuple):
    """The `given` entries are known not to be zero, and the `reasons` may show it of others."""

    given: Bool[np.ndarray, " entries"]
    reasons: tuple[Reason, ...]

    @classmethod
    def of(cls, given: np.ndarray, reasons: Iterable[Reason]) -> "Signs":
        """With the reasons that hold at some values of the parameters. Often there is none."""
        pending = {x for x in reasons if not given[x.place]}
        known, kept = set(np.flatnonzero(given).tolist()), []
        while found := [x for x in pending if _may_hold(x, known)]:
            known |= {x.place for x in found}
            kept += found
            pending.difference_update(found)
        kept.sort(key=lambda x: (x.place, sorted(term.key for term in x.terms)))
        return cls(given, tuple(kept))

    def kept(self, inputs: Inputs, is_positive: Bool[Array, " entries"]) -> Bool[Array, " entries"]:
        """Which of the entries that are positive at the steady state always are."""
        start = is_positive & self.given
        if not self.reasons:
            return start
        terms = sorted({x for reason in self.reasons for x in reason.terms}, key=lambda x: x.key)
        rank, entries = {term: i for i, term in enumerate(terms)}, len(self.given)
        needs = _incidence([term.needs or () for term in terms], entries)
        members = _incidence([[rank[x] for x in r.terms] for r in self.reasons], len(terms))
        concerns = _incidence([[reason.place] for reason in self.reasons], entries)
        signs = _signs(terms, inputs)
        is_unknown = np.array([term.needs is None for term in terms]) | jnp.isnan(signs)
        agree = (members & (signs > 0)).any(axis=1) != (members & (signs < 0)).any(axis=1)

        def extended(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            known = pair[1]
            in_doubt = (is_unknown | (needs & ~known).any(axis=1)) & (signs != 0)
            holds = agree & ~(members & in_doubt).any(axis=1)
            return known, known | (is_positive & (concerns & holds[:, None]).any(axis=0))

        return jax.lax.while_loop(lambda x: (x[0] != x[1]).any(), extended, (~start, start))[1]


def products_kept(values: Sequence[Sum], kept: Bool[Array, " entries"]) -> Bool[Array, " values"]:
    """Which values are products of the `kept` entries, and so keep their own sign."""
    needs = _incidence([x.product.needs or () for x in values], len(kept))
    return ~jnp.any(needs & ~kept, axis=1) & needs.any(axis=1)


def _may_hold(reason: Reason, known: set[int]) -> bool:
    """A constant may have any sign, or be zero and take its term away."""
    has_sign = {x: x.needs is not None and x.needs <= known for x in reason.terms}
    firm = [x for x in reason.terms if not x.constants]
    is_one_way = all(map(has_sign.get, firm)) and len({x.sign for x in firm}) <= 1
    return is_one_way and any(has_sign.values())


def _incidence(rows: Sequence[Iterable[int]], columns: int) -> Bool[np.ndarray, "rows columns"]:
    matrix = np.zeros((len(rows), columns), bool)
    for row, places in zip(matrix, rows, strict=True):
        row[list(places)] = True
    return matrix


def _signs(terms: Sequence[Term], inputs: Inputs) -> Float[Array, " terms"]:
    """Of each term, while the variables are positive."""
    offsets, parts, size = {}, [jnp.ones(1)], 1
    for program in dict.fromkeys(x.program for term in terms for x in term.constants):
        values = {x.value: None for t in terms for x in t.constants if x.program is program}
        for value, array in zip(values, program.run(inputs, list(values)), strict=True):
            offsets[value], size = size, size + array.size
            parts.append(jnp.ravel(array))

    def place(constant: Constant) -> int:
        return offsets[constant.value] + constant.place

    places = np.zeros((len(terms), max(len(term.constants) for term in terms)), int)
    for row, term in zip(places, terms, strict=True):
        row[: len(term.constants)] = [*map(place, term.constants)]
    signs = jnp.sign(jax.lax.stop_gradient(jnp.concatenate(parts)))
    return signs[places].prod(axis=1) * np.array([term.sign for term in terms])
