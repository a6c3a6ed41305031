"""Redraw Burnside's (1993) Figure 1, and run his estimator on annual US data.

python experiments/burnside.py DATA [--figure burnside.png]

DATA has the columns dlog_c, dlog_d, pd_ratio and bond_price.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxpea as pea

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data")
parser.add_argument("--figure", default="burnside.png")
arguments = parser.parse_args()

TABLE_1 = {
    "dlog_c": ([0.0204, -0.139, 0.0348, 1.096, 11.45], [0.00496, 0.133, 0.00339, 0.053, 3.89]),
    "dlog_d": ([0.0105, 0.165, 0.120, 0.951, 2.618], [0.013, 0.112, 0.0156, 0.0406, 3.156]),
}

# Each bound is proportional to β, so it reaches 1 where β is the inverse of its value at β = 1.
process, gamma = pea.estimation.GaussianVAR(0.02, -0.14, 0.035**2), jnp.linspace(0, 35, 141)
bounds = pea.estimation.norm_bounds(lambda _, lead: jnp.exp((1 - gamma) * lead[0]), process)
figure, axes = plt.subplots(layout="constrained")
axes.plot(1 / bounds.upper, gamma, label="upper bound = 1: a solution exists to its left")
axes.plot(1 / bounds.lower, gamma, label="lower bound = 1")
axes.plot(1 / bounds.growth, gamma, "k:", label="prices are infinite to its right")
axes.set(xlabel="β", ylabel="γ", xlim=(0.6, 1.25), title="The norm of the pricing operator")
axes.legend(loc="lower left", fontsize="small")
figure.savefig(arguments.figure)

for column, (published, errors) in TABLE_1.items():
    fit = pea.estimation.estimate_burnside(arguments.data, columns={"growth": column})
    table = fit.table().assign(table_1=published, its_error=errors)
    print(f"\n{column}\n{table.round(5)}\n{fit.moment_table().round(6)}")
print(
    "\nTable 1 was fitted to Mehra and Prescott's series, whose means are Ev = 22.3 and "
    "Eq = 0.968.\nOther definitions give other means, above all of the bond price, which sets γ "
    "and with it β.\nWhere no γ gives the data's bond price, a warning says so, and the fit "
    "is the closest one."
)
