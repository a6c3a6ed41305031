"""The first-order conditions of a planner who commits to a policy.

The planner maximises E Σ βᵗ [U(y_t) + Σ λ_t f(y_{t+1}, y_t, y_{t-1})]. Where f has a lead, the past
λ enters today's condition, and so is a state: it carries the promises made before.
"""

from collections.abc import Callable

from jaxpea.dynare.derivatives import gradient
from jaxpea.dynare.equations import Equation, ModelBlock
from jaxpea.dynare.expressions import Node, apply, number, shifted, summands, variable
from jaxpea.dynare.formulas import Unknowable
from jaxpea.errors import InputError


def planners_conditions(
    equations: list[Equation],
    variables: list[str],
    model: ModelBlock,
    expanded: Callable[[Node], Node],
    discount: Node,
) -> tuple[list[Equation], list[str]]:
    """The model's equations followed by one for each variable, and the names of the multipliers."""
    objective = _checked(model, equations, variables)
    multipliers = [f"MULT_{count}" for count in range(1, len(equations) + 1)]
    terms: dict[str, list[Node]] = {name: [] for name in variables}
    parts = [(number(1), objective), *zip(map(variable, multipliers), equations, strict=True)]
    for weight, equation in parts:
        try:
            slopes = [gradient(term) for term in summands(expanded(equation.residual))]
        except Unknowable as error:
            raise InputError(error.at(equation.place)) from None
        for leaf, slope in (pair for of_term in slopes for pair in of_term.items()):
            name, offset = leaf.value
            term = shifted(weight * slope, -offset)
            terms[name].append(discount ** number(-offset) * term if offset else term)

    conditions = []
    for name, own in terms.items():
        if not own:
            raise objective.place.error(f"neither the objective nor an equation holds '{name}'.")
        bounds = [x.residual for x in model.planners_bounds if variable(name) in x.residual.dated]
        if len(bounds) > 1:
            raise model.planners_bounds[0].place.error(f"write the bounds as in 0 < {name} < 1.")
        # At a lower bound the planner would like less, which makes this sign positive.
        residual, tags = -apply("+", *own), {"name": f"the planner's choice of {name}"}
        conditions.append(Equation(residual, objective.place, tags, *bounds))
    return equations + conditions, multipliers


def _checked(model: ModelBlock, equations: list[Equation], variables: list[str]) -> Equation:
    if (objective := model.objective) is None:
        raise equations[0].place.error("optimal policy needs a `planner_objective`.")
    if any(leaf.value[1] for leaf in objective.residual.dated):
        raise objective.place.error(
            "the objective cannot hold a lead or a lag. Define a variable for it in the model."
        )
    if len(equations) >= len(variables):
        raise objective.place.error(
            f"the model has {len(equations)} equations for {len(variables)} variables, which "
            "leaves the planner no choice. Remove the policy rule."
        )
    for equation in equations:
        if equation.bound or {"bind", "relax", "static", "dynamic"} & set(equation.tags):
            raise equation.place.error(
                "with optimal policy an equation cannot have regimes or a bound. Put a bound on a "
                "variable into `ramsey_constraints`."
            )
    return objective
