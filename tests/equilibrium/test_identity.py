"""Nothing that was stored or compiled for one model serves another."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.equilibrium.identity import identity_of, is_same_model
from jaxpea.runtime import compilation
from jaxpea.runtime.program_cache import ProgramCache

ZERO_BOUND = """
var x i y; varexo e; parameters rho;
rho = 0.5;
model;
x = rho*x(-1) + e;
i = max(@{FLOOR}, 1.5*x);
y = 0.5*y(+1) - i + x;
end;
shocks; var e; stderr 0.01; end;
"""


def reporting(function):
    """x is an AR(1) with a variance of 4/3, and y is a function of it."""
    return pea.Model(
        lambda p, now, lag, shock, E: [now.x - 0.5 * lag.x - shock.e, now.y - function(now.x)],
        steady_state=dict(x=0.0, y=0.0),
        shocks=dict(e=pea.Normal()),
    )


def with_slope(slope):
    doubled = jax.custom_jvp(lambda x: 2 * x)
    doubled.defjvp(lambda primals, tangents: (doubled(*primals), slope * tangents[0]))
    return doubled


def under_checkpoint(weight):
    return jax.checkpoint(lambda x: jax.jit(lambda v: (np.array([weight, 0.0]) * v).sum())(x))


@pytest.fixture
def floors(tmp_path):
    (file := tmp_path / "floor.mod").write_text(ZERO_BOUND)
    return [pea.load(file, defines={"FLOOR": floor}) for floor in (-0.01, -0.03)]


@pytest.mark.filterwarnings("ignore::jaxpea.AccuracyWarning")
def test_stored_results_are_refused_once_a_floor_is_edited(floors, tmp_path):
    options = dict(grid={"rho": [0.4]}, out=tmp_path / "runs", psi=pea.Polynomial(2), retry=False)
    pea.sweep(floors[0], **options)
    with pytest.raises(pea.InputError, match="equations or shocks differ"):
        pea.sweep(floors[1], **options)

    pea.solve(floors[0], psi=pea.Polynomial(2)).save(file := tmp_path / "floor.npz")
    assert pea.load_solution(file, floors[0]).converged
    with pytest.raises(pea.InputError, match="equations or the shocks differ"):
        pea.load_solution(file, floors[1])


@pytest.mark.parametrize(
    ("other", "same"),
    [
        (lambda x: jnp.where(x > -0.5, x, -0.5), True),
        (lambda x: jnp.maximum(x, -0.5) + 0 * x, True),
        (lambda x: jnp.maximum(x, -0.5000001), False),
        (lambda x: jnp.where(x > -0.6, x, -0.6), False),
        (lambda x: jnp.clip(x, -0.5, 1), False),
    ],
)
def test_a_rewritten_model_is_the_same_and_an_edited_one_is_not(other, same):
    models = reporting(lambda x: jnp.maximum(x, -0.5)), reporting(other)
    ours, theirs = (identity_of(x._structure, np.ones(2), np.zeros(2)) for x in models)
    assert is_same_model(ours, json.loads(json.dumps(theirs)), exact=True) is same


@pytest.mark.parametrize("function", [with_slope, under_checkpoint])
def test_a_stored_program_does_not_outlive_a_hidden_edit(function, tmp_path, monkeypatch):
    for slope in (1.0, 2.0):
        monkeypatch.setattr(compilation.process, "cache", ProgramCache(tmp_path))
        std = pea.linearize(reporting(function(slope))).std["y"]
        assert std == approx(slope * np.sqrt(4 / 3))
    assert reporting(function(2.0))._structure == reporting(function(2.0))._structure


def test_models_with_different_callbacks_differ():
    def shifted_by(level):
        @jax.custom_jvp
        def shifted(x):
            return jax.pure_callback(lambda x: x + level, x, x, vmap_method="expand_dims")

        shifted.defjvp(lambda primals, tangents: (shifted(*primals), tangents[0]))
        return shifted

    for level in (1.0, 3.0):
        assert pea.linearize(reporting(shifted_by(level))).steady_state["y"] == approx(level)


def test_each_file_imports_its_own_neighbours_as_they_now_are(tmp_path):
    source = (
        "import jaxpea as pea\nfrom calibration import RHO\n"
        "model = pea.Model(lambda p, now, lag, shock, E: [now.x - p.rho * lag.x - shock.e],\n"
        "    parameters=dict(rho=RHO), steady_state=dict(x=0.0), shocks=dict(e=pea.Normal()))\n"
    )
    for name, rho in [("a", 0.5), ("b", 0.9), ("b", 0.7)]:
        (folder := tmp_path / name).mkdir(exist_ok=True)
        (folder / "model.py").write_text(source)
        (folder / "calibration.py").write_text(f"RHO = {rho}\n")
        assert pea.load(folder / "model.py").parameters["rho"] == rho


@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_the_precision_may_change_within_a_process():
    model = pea.models.growth()
    with jax.enable_x64(False):
        single = np.asarray(pea.learning.e_stability(model).eigenvalues)
    double = np.asarray(pea.learning.e_stability(model).eigenvalues)
    assert (single.dtype, double.dtype) == (np.complex64, np.complex128)
    np.testing.assert_allclose(single, double, rtol=1e-3)


def test_the_command_runs_in_single_precision():
    done = CliRunner().invoke(app, ["solve", "growth", "--float32", "--json"])
    report = json.loads(done.stdout)
    assert report["converged"] and not report["warnings"]
    assert -8.5 < report["log10_mean_error"] < -5
    assert jax.config.jax_enable_x64
