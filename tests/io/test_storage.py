import io
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import short
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxceis as jc
from jaxceis import examples
from jaxceis._io import storage

TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "method", [jc.Auto(), jc.CrossEntropy(jc.VonMisesFisherNakagami())], ids=str
)
def test_results_and_proposals_come_back_whole(method, tmp_path):
    result = jc.estimate(examples.parabola(), method, key=0, target_cov=0.2)
    for value in (result, result.proposal):
        jc.save(tmp_path / "a", value)
        leaves, structure = jax.tree.flatten(jc.load(tmp_path / "a"))
        assert structure == jax.tree.structure(value)
        np.testing.assert_equal(leaves, jax.tree.leaves(value))


@pytest.mark.quick
def test_files_of_format_1_still_open(tmp_path):
    result = jc.load(TESTS / "data" / "result-1.npz")
    assert (
        result.probability == pytest.approx(1.952242e-5, rel=0.3)
        and result.posterior_samples["x1"].ndim == 1
    )
    assert jc.estimate(examples.parabola(), key=0, start=result).converged
    for name, method in (("direct", jc.MonteCarlo()), ("auto", jc.Auto())):
        path = tmp_path / name
        path.write_bytes((TESTS / "data" / f"{name}-1.npz").read_bytes())
        stored = storage.read(path)[1]["stages"]["failure"]
        extended = jc.estimate(
            short(0.4), method, key=0, samples=stored.count + 100, checkpoint=path
        )
        assert extended.evaluations == stored.evaluations + 100


@pytest.mark.parametrize(
    ("message", "status"),
    [
        ("The c.o.v. is 9.00%, above the target of 5.00%. Raise samples.", "IMPRECISE"),
        (
            "The c.o.v. is 9%, above the target of 5%. The budget of 9 evaluations ran out.",
            "BUDGET",
        ),
        ("For the evidence: The budget of 9 evaluations ran out during the search.", "BUDGET"),
        ("No failure was found; interval() gives the upper bound.", "NO_FAILURE"),
        ("The weights are degenerate: 2,000 samples count as 3", "DEGENERATE"),
        ("The search stalled before its proposal fitted the failure region.", "STALLED"),
        ("The chains seem to have missed a failure region: an", "MISSED_REGION"),
        ("FORM found no design point: g may be flat", "NO_DESIGN_POINT"),
        ("No sample can explain the data: the likelihood", "UNEXPLAINED_DATA"),
    ],
)
def test_a_result_of_format_1_gets_its_status_from_its_message(message, status, tmp_path):
    stored = dict(np.load(TESTS / "data" / "result-1.npz"))
    header = json.loads(stored["header"].tobytes())
    header["content"]["fields"] |= {"converged": False, "message": message}
    stored["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "old.npz", **stored)
    assert jc.load(tmp_path / "old.npz").status is jc.Status[status]
    assert jc.load(TESTS / "data" / "result-1.npz").status is jc.Status.CONVERGED


def test_a_header_that_claims_a_huge_array_is_damage(tmp_path):
    member = io.BytesIO()
    claim = {"descr": "|u1", "fortran_order": False, "shape": (2**50,)}
    np.lib.format.write_array_header_1_0(member, claim)
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("header.npy", member.getvalue())
    with pytest.raises(jc.CheckpointError, match="damaged"):
        jc.load(tmp_path / "a")


@given(
    numbers=arrays.arrays(float, st.tuples(st.just(3), st.integers(0, 5))),
    status=st.sampled_from(jc.Status),
    text=st.text(),
    log_p=st.floats(),
)
def test_any_result_comes_back_the_same(numbers, status, text, log_p, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "any"
    curve = jc.Curve(*numbers)
    result = jc.Result(log_p, 0.1, 2**40, False, text, "Auto", over_time=curve, status=status)
    jc.save(path, result)
    assert jc.load(path).status is status
    np.testing.assert_equal(jax.tree.leaves(jc.load(path)), jax.tree.leaves(result))


@given(place=st.floats(0, 0.999), flip=st.integers(1, 255))
def test_a_changed_byte_is_harmless_or_reported(place, flip, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "changed"
    jc.save(path, jc.Curve(*np.eye(3)))
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= flip
    path.write_bytes(content)
    try:
        np.testing.assert_equal(jax.tree.leaves(jc.load(path)), list(np.eye(3)))
    except jc.CheckpointError:
        assert path.read_bytes() == content
