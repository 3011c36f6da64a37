import jax
import pytest

from rhpe_jax._native.cuda import driver
from tests.native import emulator, helpers

KERNELS = ["emulated", pytest.param("card", marks=pytest.mark.gpu)]


def _on(name, monkeypatch):
    if name == "interpreter":
        yield name
        return
    if name == "card" and not driver.cards():
        pytest.skip("no NVIDIA card")
    monkeypatch.setattr(helpers, "TARGET", "rhpe_launcher")
    with emulator.emulated_card() if name == "emulated" else jax.default_device(driver.cards()[0]):
        yield name


@pytest.fixture(params=["interpreter", *KERNELS])
def engine(request, monkeypatch):
    """Each way of running a translated program."""
    yield from _on(request.param, monkeypatch)


@pytest.fixture(params=KERNELS)
def kernels(request, monkeypatch):
    yield from _on(request.param, monkeypatch)
