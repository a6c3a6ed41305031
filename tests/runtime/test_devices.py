import json
import re
import resource
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import ROOT, approx

import jaxpea as pea
from jaxpea.runtime import devices, width


@pytest.fixture(scope="module")
def beside_an_accelerator():
    script = Path(__file__).with_name("spoofed_accelerator.py")
    return json.loads(subprocess.run([sys.executable, script], capture_output=True).stdout)


def test_wide_work_stays_on_the_accelerator_with_a_wait_a_stage(beside_an_accelerator, growth):
    seen = beside_an_accelerator["wide"]
    assert seen["device"].count("_one_pass") == seen["stages"].count("_one_pass") > 1
    assert not [name for name, is_wide in seen["interpreted"] if is_wide or name == "_one_pass"]
    assert 0 < len(seen["waits"]) <= len(seen["stages"])
    assert seen["value"] == approx(growth.policy({"k": 38.0})["c"], rel=1e-7)


def test_small_work_never_reaches_the_accelerator(beside_an_accelerator, growth):
    seen = beside_an_accelerator["small"]
    assert "device" not in seen and "waits" not in seen
    assert seen["value"] == approx(growth.policy({"k": 38.0})["c"], rel=1e-11)


def test_middling_work_moves_to_the_accelerator_once_it_has_paid(beside_an_accelerator):
    seen, x = beside_an_accelerator["repeated"], np.linspace(0, 1, 2000)
    assert 0 < len(seen["device"]) < len(seen["stages"]) and "host" not in seen
    assert seen["value"] == approx(np.sin(np.sin(x[:, None] * x)).sum(), rel=1e-12)


def test_a_batch_on_a_gpu_takes_no_model_after_another(monkeypatch):
    """Neither in a loop of ours, nor in the library's routine that forms Q."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = with_products()
    batch = jax.jit(jax.vmap(lambda x: pea.solve(model, {"rho": x}).converged))
    text = jax.export.export(batch, platforms=["cuda"])(np.full(977, 0.9)).mlir_module()
    assert "tensor<977x" in text and "orgqr" not in text
    assert not re.findall(r"stablehlo\.dynamic_slice .*\(tensor<977x.*-> tensor<1x", text)


def test_a_long_recursion_is_not_wide_but_a_batch_of_them_is():
    def recursion(x):
        return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=10**9)[0]

    def is_wide(*shape):
        return width.size_of(jax.make_jaxpr(recursion)(np.zeros(shape))).is_wide

    assert not is_wide() and is_wide(10_000)


def with_products():
    """Its own function has a matrix product, and its period needs a root."""
    mix = np.array([[0.5, 0.2], [0.1, 0.4]])
    return pea.Model(
        lambda p, now, lag, shock, E: [
            now.q + jnp.sin(now.q) / 9 - E.m,
            now.x - p.rho * mix @ lag.x - 0.01 * shock.e,
        ],
        lambda p, now, lead: dict(m=jnp.exp(lead.x @ mix[0])),
        parameters=dict(rho=0.9),
        steady_state=dict(q=1.0, x=np.zeros(2)),
        shocks=dict(e=pea.Normal()),
    )


def a_moment():
    model = with_products()
    return lambda x: pea.solve(model, {"rho": x}).moments(periods=50, chains=4).std["q"]


def a_likelihood():
    model, data = (
        pea.load(ROOT / "examples/growth.mod"),
        {"c": 2.75 + 0.01 * np.sin(np.arange(6.0))},
    )
    return lambda x: pea.estimation.log_likelihood(pea.solve(model, {"rho": x}), data)


@pytest.mark.parametrize("job", [a_moment, a_likelihood])
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_every_float32_product_of_a_gradient_has_full_precision_on_a_gpu(job):
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(jax.grad(job())), platforms=["cuda"])(0.9).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*f32>.*", text)
    assert len(products) > 20
    assert [x for x in products if "precision = [HIGHEST, HIGHEST]" not in x] == []


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A root folder with no limits in it yet, and no limits of the process."""
    monkeypatch.setattr(devices, "_ROOT", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (-1, -1))
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)

    def write(path, text):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)

    return write


def test_the_memory_is_that_of_the_tightest_control_group(machine):
    machine("proc/self/cgroup", "0::/job/step\n")
    machine("sys/fs/cgroup/job/step/memory.max", "max\n")
    machine("sys/fs/cgroup/job/memory.max", "5000000\n")
    assert devices.memory() == 5_000_000
    with pytest.raises(pea.InputError, match="memory"):
        pea.solve(pea.models.multicountry(3), psi=pea.Polynomial(4))


def test_the_memory_is_that_of_an_older_container_or_of_a_job(machine, monkeypatch):
    machine("proc/self/cgroup", "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n")
    machine("sys/fs/cgroup/memory/memory.limit_in_bytes", f"{2**30}\n")
    assert devices.memory() == 2**30
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert devices.memory() == 300 * 2**20


def test_the_memory_is_that_of_the_accelerator(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 80 * 2**30}

    monkeypatch.setattr(devices, "default_device", Card)
    assert devices.memory() == 80 * 2**30
