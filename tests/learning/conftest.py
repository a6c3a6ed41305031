"""The tests share three models and few shapes, since each new one is compiled."""

import functools
from pathlib import Path

import pytest
from economies import ROOT

import jaxpea as pea


@pytest.fixture(scope="session")
def paper():
    return pea.load(ROOT / "experiments" / "berardi_duffy_model.py")


@pytest.fixture(scope="session")
def in_logs():
    return dict(psi=pea.Polynomial(2), rule=pea.learning.RecursiveLeastSquares(logs=True))


@pytest.fixture(scope="session")
def forward_file():
    return Path(__file__).with_name("forward.mod")


@pytest.fixture(scope="session")
def forward(forward_file):
    return pea.load(forward_file)


@pytest.fixture(scope="session")
def learn_forward(forward):
    return functools.partial(pea.learn, forward, runs=16, periods=2000, thin=100)
