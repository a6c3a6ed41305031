import dataclasses
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxpea.errors import InputError, SolveError
from jaxpea.estimation.likelihood.sampling import PosteriorStore, marginal, run, sample
from jaxpea.estimation.likelihood.sampling.coordinates import Coordinates
from jaxpea.runtime import deadline

INF = np.full(3, np.inf)
COVARIANCE = np.array([[1.0, 0.09, -3], [0.09, 0.01, -0.2], [-3, -0.2, 25]])
MEAN = np.array([1.0, -2, 30])
TRACES = []


class Toy(eqx.Module):
    """Every density here is one of this family, so that all share one program."""

    precision: np.ndarray = eqx.field(default_factory=lambda: np.linalg.inv(COVARIANCE))
    bounded: float = 0.0
    wall: float = math.inf
    cliff: float = math.inf
    label: str = eqx.field(static=True, default="toy")


def log_density(toy, x):
    TRACES.append(toy.label)
    normal = -(x - MEAN) @ toy.precision @ (x - MEAN) / 2
    a, b, c = jnp.where(toy.bounded > 0, x, 0.5)
    bounded = 4 * jnp.log1p(-a) - 2 * b + 2 * jnp.log(1 - c) + c
    # Beyond the wall, both the value and the gradient are NaN.
    undefined = 0 * jnp.sqrt(jnp.minimum(toy.wall - x[0], 1))
    return jnp.where(toy.bounded > 0, bounded, normal) + undefined - 1e4 * (x[0] > toy.cliff)


def normal_draws(toy=None, covariance=COVARIANCE, low=-INF, **options):
    return sample(log_density, toy or Toy(), MEAN, covariance, low, INF, names="abc", **options)


LOG_INTEGRAL = np.linalg.slogdet(2 * np.pi * COVARIANCE)[1] / 2


def assert_has(draws, mean, std, log_integral):
    ess = np.array(list(draws.ess.values()))
    assert ess.min() > 30
    assert (np.abs(draws.values.mean((0, 1)) - mean) < 4 * np.array(std) / np.sqrt(ess)).all()
    np.testing.assert_allclose(draws.values.std((0, 1)), std, rtol=4 / np.sqrt(ess.min()))
    assert abs(draws.log_marginal_density - log_integral) < 4 * draws.log_marginal_error < 0.3


def assert_same(first, second):
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))


@pytest.fixture(scope="module")
def normal():
    return normal_draws()


def test_a_correlated_normal_has_its_moments_and_integral(normal):
    assert_has(normal, MEAN, np.sqrt(np.diag(COVARIANCE)), LOG_INTEGRAL)
    assert normal.log_marginal_laplace == pytest.approx(LOG_INTEGRAL)
    assert normal.converged and min(normal.ess.values()) >= 400
    assert max(normal.r_hat.values()) < 1.01
    assert normal.doubts == () and normal.unsolved_share == 0
    exact = stats.multivariate_normal(MEAN, COVARIANCE).logpdf(normal.values) + LOG_INTEGRAL
    np.testing.assert_allclose(normal.log_densities, exact, atol=1e-9)
    assert normal.steps.sum() / min(normal.ess.values()) < 10


@pytest.fixture
def short_bridge(monkeypatch):
    monkeypatch.setattr(marginal, "PROPOSALS", 60)


@pytest.mark.parametrize("factor", [1e-2, 1e4])
@pytest.mark.usefixtures("short_bridge")
def test_the_warm_up_repairs_a_wrong_covariance(factor):
    draws = normal_draws(covariance=factor * np.diag(np.diag(COVARIANCE)), draws=20)
    assert draws.values.shape == (4, 20, 3) and draws.steps.mean() < 8
    np.testing.assert_allclose(draws.values.std((0, 1)), np.sqrt(np.diag(COVARIANCE)), rtol=0.4)


def test_modes_on_bounds_give_the_beta_the_exponential_and_a_reflected_gamma():
    bounds = [0, 0, -np.inf], [1, np.inf, 1]
    covariance = np.diag([0.25, 1, 2])
    toy, mode = Toy(bounded=1.0), [0, 0, -1]
    draws = sample(log_density, toy, mode, covariance, *bounds, names="abc", draws=140)
    means, stds = [1 / 6, 0.5, -2], [stats.beta(1, 5).std(), 0.5, 3**0.5]
    assert_has(draws, means, stds, special.betaln(1, 5) - math.log(2) + special.gammaln(3) + 1)
    assert math.isnan(draws.log_marginal_laplace)


def test_a_half_space_without_solutions_is_left_out_and_is_no_divergence():
    draws = normal_draws(Toy(wall=1.3), draws=140)
    cut, slopes = stats.truncnorm(-np.inf, 0.3), COVARIANCE[0]
    stds = np.sqrt(np.diag(COVARIANCE) + slopes**2 * (cut.var() - 1))
    assert_has(draws, MEAN + slopes * cut.mean(), stds, LOG_INTEGRAL + stats.norm.logcdf(0.3))
    assert draws.values[..., 0].max() < 1.3
    assert draws.unsolved_share > 0.1 and draws.divergences == 0


@pytest.mark.usefixtures("short_bridge")
def test_a_cliff_is_a_divergence_and_too_few_draws_are_doubted():
    draws = normal_draws(Toy(cliff=1.3), draws=20, warmup=8)
    assert draws.divergences > 0 and draws.unsolved_share == 0 and not draws.converged
    assert "Raise `draws`" in draws.doubts[0] and "diverged" in draws.doubts[1]
    assert "marginal" in dataclasses.replace(draws, log_marginal_error=math.nan).doubts[-1]


@pytest.mark.usefixtures("short_bridge")
def test_drawing_stops_at_the_cap(monkeypatch):
    monkeypatch.setattr(run, "MOST_DRAWS", 61)
    draws = normal_draws(chains=1, warmup=0)
    assert draws.values.shape == (1, 61, 3) and not draws.converged
    assert np.isfinite(draws.r_hat["a"])


def test_chains_that_cannot_start_and_bad_options_are_refused():
    with pytest.raises(SolveError, match="cannot start"):
        normal_draws(Toy(wall=-100.0))
    with pytest.raises(InputError, match="not positive definite"):
        normal_draws(covariance=-COVARIANCE)
    with pytest.raises(InputError, match="mode of 'b'"):
        normal_draws(low=np.zeros(3))
    with pytest.raises(InputError, match="draws must be"):
        normal_draws(draws=0)


@pytest.mark.usefixtures("short_bridge")
def test_the_chains_compile_the_density_once(normal, caplog):
    assert TRACES.count("toy") == 1
    with jax.log_compiles():
        normal_draws(Toy(wall=2.0, label="walled"), draws=10, warmup=8, chains=3)
    compilations = [r for r in caplog.messages if r.startswith("Compiling")]
    assert TRACES.count("walled") == 1 and len(compilations) == 1


def test_arviz_takes_the_draws_and_agrees(normal):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        arviz = pytest.importorskip("arviz")
    data = normal.to_arviz()
    np.testing.assert_array_equal(data.posterior["b"], normal.values[..., 1])
    assert data.sample_stats["diverging"].dims == ("chain", "draw")
    assert float(arviz.ess(data)["c"]) == pytest.approx(normal.ess["c"])
    assert float(arviz.rhat(data)["c"]) == pytest.approx(normal.r_hat["c"])


def test_importing_the_sampler_loads_neither_blackjax_nor_arviz():
    for path in Path(run.__file__).parent.glob("*.py"):
        assert not re.search(r"(?m)^(from|import) (blackjax|arviz)", path.read_text()), path


def test_without_arviz_the_message_says_what_to_install(normal, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ModuleNotFoundError, match="pip install arviz"):
        normal.to_arviz()


_values_and_slopes = jax.jit(lambda c, u: (c.values(u), jax.jacfwd(lambda u: c.values(u)[0])(u)))


@given(
    mode=st.floats(-100, 100),
    std=st.floats(1e-4, 100),
    below=st.sampled_from([0, 1e-3, 1, 50, 1e12, math.inf]),
    above=st.sampled_from([1e-3, 1, 50, 1e12, math.inf]),
)
def test_coordinates_invert_and_have_their_jacobian(mode, std, below, above):
    mode, covariance = np.array([mode, -mode]), std**2 * np.array([[1, 0.9], [0.9, 1]])
    low, high = mode - std * np.array([below, above]), mode + std * np.array([above, below])
    coordinates = Coordinates.around(mode, covariance, low, high)
    centre, spread = coordinates.normal_approximation(mode, covariance)
    (values, log_jacobian), slopes = jax.device_get(_values_and_slopes(coordinates, centre))
    assert (low < values).all() and (values < high).all() and (abs(values - mode) < 2 * std).all()
    np.testing.assert_allclose(coordinates.position(values), centre, atol=1e-5)
    assert log_jacobian == pytest.approx(np.log(np.linalg.det(slopes)), abs=1e-9)
    assert (np.linalg.eigvalsh(spread) > 0).all()


@pytest.mark.usefixtures("short_bridge")
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    store = PosteriorStore(tmp_path, {})
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    child = subprocess.Popen(
        [sys.executable, __file__, tmp_path], env=os.environ | dict(PYTHONPATH=paths)
    )
    try:
        while (kept := store.kept("chains")) is None or kept["lengths"].min() < 70:
            assert child.poll() is None
            time.sleep(0.05)
    finally:
        child.kill()
    assert child.wait() != 0
    draws = int(store.kept("chains")["lengths"].max())
    assert_same(
        normal_draws(draws=draws, store=PosteriorStore(tmp_path, {})), normal_draws(draws=draws)
    )
    assert sorted(os.listdir(tmp_path)) == [".jaxpea-written", "chains.npz", "posterior.json"]


@pytest.mark.usefixtures("short_bridge")
def test_a_run_goes_on_after_ctrl_c_in_each_stage_and_can_be_extended(tmp_path, monkeypatch):
    note_work, calls = run._Run._note_work, []

    def interrupted(self):
        note_work(self)
        calls.append(None)
        # In the warm-up, among the draws, and in the bridge.
        if len(calls) in (23, 101, 129):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(run._Run, "_note_work", interrupted)
    options = dict(warmup=20, store=PosteriorStore(tmp_path, {}))
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            normal_draws(draws=12, **options)
    first, work = normal_draws(draws=12, **options), len(calls)
    assert work == 4 * (20 + 12) + 3
    assert_same(normal_draws(Toy(label="unused"), draws=12, **options), first)
    assert "unused" not in TRACES
    assert_same(first, normal_draws(draws=12, warmup=20))
    assert_same(normal_draws(draws=30, **options), normal_draws(draws=30, warmup=20))
    assert_same(normal_draws(draws=12, **options), first)


@pytest.mark.usefixtures("short_bridge")
def test_a_run_goes_on_after_a_time_limit_in_each_stage(tmp_path, second_per_call):
    unbroken = normal_draws(draws=12, warmup=20, chains=1)
    second_per_call(run._Run, "_note_work")
    options = dict(draws=12, warmup=20, chains=1, store=PosteriorStore(tmp_path, {}))
    for seconds, where in (7, "after 7 of its 20"), (24, "after 11 draws"), (2, "after 12 draws"):
        with pytest.raises(run.Unfinished, match=where) as cut, deadline.within(seconds):
            normal_draws(**options)
    np.testing.assert_array_equal(cut.value.draws.values, unbroken.values)
    assert math.isnan(cut.value.draws.log_marginal_density)
    assert_same(normal_draws(**options), unbroken)


IDENTITY = dict(data="0" * 64, priors=dict(a="beta", b="gamma"))
STORED = dict(chains=2, warmup=4, draws=10)


@pytest.fixture
def folder(tmp_path):
    """Written by the first version of the format, which every later one must read."""
    return shutil.copytree(Path(__file__).with_name("posterior_format_1"), tmp_path / "run")


def test_format_1_is_extended_and_keeps_other_arrays(folder):
    store = PosteriorStore(folder, IDENTITY)
    before = store.kept("chains")["moves.values"].reshape(2, 15, 3)
    assert store.kept("mode") is None
    store.keep("mode", dict(values=MEAN))
    draws = normal_draws(store=store, **STORED | dict(draws=14))
    np.testing.assert_array_equal(draws.values[:, :10], before[:, 5:])
    np.testing.assert_equal(PosteriorStore(folder, IDENTITY).kept("mode"), dict(values=MEAN))


def _newer(folder):
    manifest = json.loads((folder / "posterior.json").read_text())
    (folder / "posterior.json").write_text(json.dumps(manifest | dict(version=3)))


def _flip_a_bit(folder):
    content = bytearray((folder / "chains.npz").read_bytes())
    content[content.index(b"proposals.points") + 1000] ^= 1
    (folder / "chains.npz").write_bytes(content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(identity=IDENTITY | dict(data="1" * 64)), r"differs in data\."),
        (dict(identity=IDENTITY | dict(priors=dict(a="beta"))), "differs in priors: b"),
        (dict(seed=1), r"seed \(0 there, 1 here\)"),
        (dict(chains=3, warmup=5), "chains .* warmup"),
        (dict(low=MEAN - 9), "bounds: a"),
        (dict(toy=Toy(precision=np.eye(3)), draws=20), "another posterior"),
        (dict(edit=_newer), "a newer jaxpea"),
        (dict(edit=_flip_a_bit), "chains.npz is damaged"),
        (dict(edit=lambda f: os.truncate(f / "chains.npz", 999)), "chains.npz is damaged"),
        (dict(edit=lambda f: np.savez(f / "chains.npz", x=1)), "chains.npz is damaged"),
        (dict(edit=lambda f: os.truncate(f / "posterior.json", 9)), "posterior.json is damaged"),
        (dict(edit=lambda f: (f / "posterior.json").unlink()), "no known posterior"),
    ],
)
def test_a_folder_of_anything_else_is_refused_and_left_as_it_was(folder, change, message):
    options = STORED | change
    options.pop("edit", id)(folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=message):
        normal_draws(store=PosteriorStore(folder, options.pop("identity", IDENTITY)), **options)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


if __name__ == "__main__":
    import conftest  # noqa: F401 (the precision and the compiler's options)

    run._WRITE_EVERY = 0.02
    normal_draws(draws=10**5, store=PosteriorStore(sys.argv[1], {}))
