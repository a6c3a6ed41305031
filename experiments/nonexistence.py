"""Evidence, without jaxpea, that four public models have no usable solution at their shock sizes.

python experiments/nonexistence.py
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, ndtr


def rouwenhorst(states, rho):
    stay, matrix = (1 + rho) / 2, np.ones((1, 1))
    for size in range(2, states + 1):
        grown = np.zeros((size, size))
        grown[:-1, :-1] += stay * matrix
        grown[1:, 1:] += stay * matrix
        grown[:-1, 1:] += (1 - stay) * matrix
        grown[1:, :-1] += (1 - stay) * matrix
        matrix = grown / grown.sum(axis=1, keepdims=True)
    return matrix


def zero_lower_bound_converges(sigma, states=21):
    """Time iteration on Guerrieri and Iacoviello's (2015) model, with price dispersion fixed."""
    beta, theta, epsilon, target, rho = 0.994, 0.9, 6, 1.005, 0.8
    chain = rouwenhorst(states, rho)
    discount = beta * np.exp(
        np.linspace(-1, 1, states) * sigma * np.sqrt((states - 1) / (1 - rho**2))
    )
    reset = ((1 - theta * target ** (epsilon - 1)) / (1 - theta)) ** (1 / (1 - epsilon))
    revenue = 1 / (1 - beta * theta * target ** (epsilon - 1))
    cost = (epsilon - 1) / epsilon * reset * revenue
    marginal_cost = cost * (1 - beta * theta * target**epsilon)
    values = np.outer([1, target, cost, revenue], np.ones(states))
    for _ in range(10_000):
        y, pi, cost, revenue = values
        rate = np.maximum(1, target / beta * (pi / target) ** 2.5 * y**0.25)
        y = 1 / (discount * rate * (chain @ (1 / (y * pi))))
        cost = marginal_cost * y**2 + theta * discount * (chain @ (pi**epsilon * cost))
        revenue = 1 + theta * discount * (chain @ (pi ** (epsilon - 1) * revenue))
        reset = epsilon / (epsilon - 1) * cost / revenue
        pi = ((1 - (1 - theta) * reset ** (1 - epsilon)) / theta) ** (1 / (epsilon - 1))
        change = np.array([y, pi, cost, revenue]) - values
        values += 0.3 * change
        if not np.abs(change).max() > 1e-8:
            break
    return np.abs(change).max() <= 1e-8


def user_cost(land):
    return 0.99 / 3 * (0.01 + 2 * (1 - land)) ** (-2 / 3)


def shock_that_leads_to(land):
    """In Kiyotaki and Moore (1997): the one surprise after which farmers hold this much land."""
    steady = brentq(lambda k: user_cost(k) - 0.7, 0.1, 0.99)
    price, k = 0.99**60 * 70, land
    for t in range(60):
        price += 0.99**t * user_cost(k)
        k = brentq(lambda x, k=k: user_cost(x) * x - 0.7 * k, 1e-9, 1)
    return user_cost(land) * land / steady - 0.7 - (price - 70)


def monthly_rates(chains=20_000, periods=1_000):
    """Born and Pfeifer's (2014) country spread for Argentina, in its stationary distribution."""
    random = np.random.default_rng(0)
    volatility, spread, kept = np.zeros(chains), np.zeros(chains), []
    for _ in range(periods):
        volatility = 0.94 * volatility + 0.46 * random.standard_normal(chains)
        spread = 0.97 * spread + np.exp(volatility - 5.71) * random.standard_normal(chains)
        kept.append(0.02 + spread)
    return np.array(kept[300:])


def least_log_expected_multiplier(debt=4, rate=50):
    """A lower bound on log E λ' at their steady state, from next month's rate exceeding `rate`.

    New debt then raises little, so output must repay the old, and hours are nearly inelastic.
    """
    capital, alpha, eta, cost = 3.29328, 0.32, 1000, 0.001
    output = debt - 4 / (1 + rate) - 1 / (2 * cost * (1 + rate) ** 2)
    hours = (np.log(output) - alpha * capital) / (1 - alpha)
    multiplier = (1 + eta) * hours - np.log((1 - alpha) * output)
    u, step = np.linspace(0, 40, 4001, retstep=True)
    tail = log_ndtr(-rate / np.exp(0.46 * u - 5.71))
    probability = logsumexp(tail - u**2 / 2) + np.log(step / np.sqrt(2 * np.pi))
    # In a quarter of these cases productivity is not above its mean, nor the world rate below it.
    return multiplier + probability + np.log(1 / 4)


with np.errstate(all="ignore"):
    for sigma in (0.005, 0.006, 0.007, 0.01):
        outcome = "converges" if zero_lower_bound_converges(sigma) else "diverges"
        print(f"Guerrieri-Iacoviello, standard deviation {sigma}: time iteration {outcome}.")
worst = min(
    map(shock_that_leads_to, np.r_[np.linspace(0.02, 0.98, 97), np.linspace(0.84, 0.845, 101)])
)
print(f"Kiyotaki-Moore: the worst shock with an equilibrium is {worst:.1e}. The file's is 1.1e-03.")
rates = np.abs(monthly_rates())
print(
    f"Born-Pfeifer: the monthly rate is beyond ±20% in {np.mean(rates > 0.2):.1%} of periods, and "
    f"beyond ±100% in {np.mean(rates > 1):.2%}. At the steady state, where log λ is -4.4, log E λ' "
    f"is at least {least_log_expected_multiplier():.0f} in any equilibrium."
)
print(
    "NK_ST13: the exogenous omega, of which money demand is a square root, is negative in "
    f"{ndtr(-0.00151 / (0.0018 / np.sqrt(1 - 0.9**2))):.0%} of periods."
)
