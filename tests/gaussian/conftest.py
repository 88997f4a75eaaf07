import jax
import pytest


@pytest.fixture(autouse=True)
def _strict(x64):
    """The pure layer must work for users who forbid silent broadcasting."""
    with jax.numpy_rank_promotion("raise"):
        yield
