"""Estimate the growth model on the quarterly US data that statsmodels ships, 1959 to 2009.

python experiments/us_business_cycle.py
"""

import jax
import statsmodels.api as sm

import jaxpea as pea

jax.config.update("jax_enable_x64", True)
data = sm.datasets.macrodata.load_pandas().data
columns = dict(y="realgdp", c="realcons", i="realinv")
data[list(columns.values())] = data[list(columns.values())].div(data["pop"], axis=0)
fit = pea.estimate(
    pea.models.growth(),
    data=data,
    columns=columns,
    transform="log, hp",
    moments=["std(y)", "std(c)", "std(i)", "autocorr(y)", "corr(c, y)"],
    free=dict(rho=(0, 0.999), sigma=(0, 0.1)),
)
print(fit.message, fit.table(), fit.moment_table(), sep="\n\n")
print(f"J = {fit.j_statistic:.1f} on {fit.j_degrees} degrees of freedom, p = {fit.j_p_value:.2g}")
