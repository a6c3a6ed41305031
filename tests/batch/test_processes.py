"""Sweeps in processes of their own: killed, on several devices, and on two hosts."""

import os
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

SWEEP = "sweep burnside --degree 2 --grid gamma=2:4:301 --statistic steady_state(v) --chunk 4"


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    started = []

    def launch(out, *more, devices=1):
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str(devices),
        }
        command = [sys.executable, "-m", "jaxpea", *SWEEP.split(), "--out", str(out), *more]
        started.append(subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def unbroken(launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert launch(folder).wait(600) == 0
    return folder / "results.csv"


def assert_same_table(path, unbroken):
    ours, theirs = pd.read_csv(path), pd.read_csv(unbroken)
    assert len(theirs) == 301 and theirs["converged"].all()
    # Errors of 1e-12 have only four digits, and rounding depends on the lanes that a device holds.
    errors = list(ours.filter(like="log10"))
    pd.testing.assert_frame_equal(10 ** ours[errors], 10 ** theirs[errors], rtol=1e-7, atol=1e-15)
    pd.testing.assert_frame_equal(ours.drop(columns=errors), theirs.drop(columns=errors), rtol=1e-7)


def test_a_killed_sweep_resumes_to_the_same_table(launch, unbroken, tmp_path):
    process = launch(tmp_path)
    while not list(tmp_path.glob("chunks/*.npz")) and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    assert process.wait() == -signal.SIGKILL and not (tmp_path / "results.csv").exists()
    assert launch(tmp_path).wait(600) == 0
    assert (tmp_path / "results.csv").read_bytes() == unbroken.read_bytes()


def test_four_devices_give_the_single_device_table(launch, unbroken, tmp_path):
    assert launch(tmp_path, devices=4).wait(600) == 0
    assert_same_table(tmp_path / "results.csv", unbroken)


def test_two_processes_give_the_single_device_table(launch, unbroken, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    joined = ["--bind", address, "--coordinator", address, "--processes", "2", "--process"]
    processes = [launch(tmp_path / str(i), *joined, str(i)) for i in range(2)]
    assert [process.wait(600) for process in processes] == [0, 0]
    assert_same_table(tmp_path / "0" / "results.csv", unbroken)
    assert not (tmp_path / "1").exists()
