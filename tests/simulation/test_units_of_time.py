"""In M/M/1 the time in the system is exponential with the rate mu - lam, in any unit of time."""

import pytest

import bdq


@pytest.mark.parametrize("rate", [1e200, 1e-200])
@pytest.mark.parametrize("queue", [bdq.catalog["MM1"], bdq.Queue(bdq.Poisson("lam"), bdq.Exponential("mu"))])
@pytest.mark.filterwarnings("ignore:The 95% interval")
def test_a_spread_is_estimated_where_its_square_is_no_float(queue, rate):
    run = queue.sojourn().simulate(5000, rng=1, lam=rate / 2, mu=rate)
    assert run.std.value * rate == pytest.approx(2, rel=0.2)
    assert run.cv.value == pytest.approx(1, rel=0.2)
    for measure in ("var", "moment(2)"):
        with pytest.raises(bdq.PrecisionError, match="float"):
            run[measure]
