import mpmath
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def precision_is_left_alone():
    before = mpmath.mp.prec
    yield
    assert mpmath.mp.prec == before
