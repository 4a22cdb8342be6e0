import pytest

import lrsga_jax as lrsga


@pytest.fixture(params=["exact", "implicit"])
def method(request):
    """The optimizer argument for each method without rates."""
    return None if request.param == "exact" else lrsga.implicit_lrsga()
