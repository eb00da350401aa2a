import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxceis._numerics.sums import batch_sums
from jaxceis._numerics.tally import Tally

SIZE = 512
summed = jax.jit(batch_sums)


def on_device(log_weights, column, second, rows):
    inside = np.isin(np.arange(SIZE), rows)
    sums = summed(log_weights, column[:, None], np.stack([~second, second]) & inside)[0]
    return jax.tree.map(np.asarray, sums)


@given(
    seed=st.integers(0, 1000),
    cut=st.integers(1, SIZE - 1),
    offset=st.floats(-600, 50),
    spread=st.floats(0.01, 30),
)
def test_device_sums_agree_with_the_hosts_wherever_the_batch_is_cut(seed, cut, offset, spread):
    rng = np.random.default_rng(seed)
    logs = np.where(rng.random(SIZE) < 0.3, -np.inf, offset + spread * rng.standard_normal(SIZE))
    logs, column = np.float32([logs, rng.random(SIZE)])
    second = rng.random(SIZE) < 0.2
    host = Tally(0.2).add(logs.astype(float), np.column_stack([np.ones(SIZE), column]), second)
    whole = Tally(0.2).add_sums([on_device(logs, column, second, range(SIZE))])
    pieces = Tally(0.2)
    for rows in (range(cut), range(cut, SIZE)):
        pieces = pieces.add_sums([on_device(logs, column, second, rows)])
    assert pieces.count == SIZE
    assert pieces.log_mean == pytest.approx(whole.log_mean, abs=1e-9)
    assert whole.log_mean == pytest.approx(host.log_mean, abs=2e-4)
    assert (whole.cov, whole.tail_index) == pytest.approx((host.cov, host.tail_index), rel=1e-3)
    np.testing.assert_allclose(whole.ratios(), host.ratios(), atol=1e-3)


@pytest.mark.quick
def test_float32_sums_stay_accurate_over_1e10_samples():
    logs = np.random.default_rng(0).standard_normal(2**20).astype(np.float32)
    first = np.ones(len(logs), bool)
    sums = jax.tree.map(np.asarray, summed(logs, logs[:, None], np.stack([first, ~first]))[0])
    tally = Tally()
    for _ in range(100):
        tally = tally.add_sums([sums] * 100)
    assert tally.count == 10_000 * 2**20
    expected = special.logsumexp(logs.astype(float)) - np.log(len(logs))
    assert tally.log_mean == pytest.approx(expected, abs=1e-6)  # a few roundings of one weight
    assert tally.cov == pytest.approx(stats.variation(np.exp(logs)) / tally.count**0.5, rel=1e-5)
