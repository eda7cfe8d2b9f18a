import pytest

from seamline.chain import autograd


@pytest.fixture(params=["compiled", "plain"])
def engine(request, monkeypatch):
    """Run a test on the kernels, and again on the PyTorch code that other devices get."""
    if request.param == "plain":
        monkeypatch.setattr(autograd, "kernels_can_run", lambda log_lik: False)
