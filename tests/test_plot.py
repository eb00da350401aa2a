import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import short

import jaxceis as jc
from jaxceis import examples

plt.switch_backend("agg")


def test_pictures_of_a_first_passage_show_its_numbers():
    problem = short()
    result = jc.estimate(problem, key=0, target_cov=0.01)
    for draw in (jc.plot.convergence, jc.plot.over_time):
        given = plt.subplots()[1]
        assert draw(result, given) is given
        assert given.lines[0].get_ydata()[-1] == pytest.approx(result.probability)
    assert np.abs(jc.plot.failing_response(problem, result).lines[0].get_ydata()).max() >= 0.6
    prior, *_, last = (
        c.get_offsets()[:, 0].mean() for c in jc.plot.levels(problem, result).collections
    )
    assert last < prior


def test_pictures_of_studies_show_their_numbers():
    curve = jc.fragility(lambda beta: examples.hyperplane(beta, 2), [2.0, 3.0], key=0)
    np.testing.assert_allclose(jc.plot.fragility(curve).lines[0].get_ydata(), curve.probability)
    table = jc.sensitivity(examples.hyperplane(2.0, 2), key=0, samples=2000)
    ax = jc.plot.sensitivities(table)
    bars = {name.get_text(): bar.get_width() for name, bar in zip(ax.get_yticklabels(), ax.patches)}
    assert bars == {name: row.elasticity for name, row in table.items()}
    result = jc.estimate(examples.parabola(), key=0)
    assert len(jc.plot.posterior(examples.parabola(), result, "x1").patches) == 3
    with pytest.raises(ValueError, match="no curve over time"):
        jc.plot.over_time(result)


def test_a_response_is_picked_and_labelled_by_its_name():
    structure = jc.Structure(1.0, 0.6, 36.0, 1.0, displacement=[[1.0], [0.5]])
    names = ["roof", "floor"]
    problem = jc.FirstPassage(
        jc.Inputs({}), structure, jc.WhiteNoise(1.0), [0.6, 0.7], duration=2.0, dt=0.04, names=names
    )
    result = jc.estimate(problem, key=0)
    worst, named, numbered = (
        jc.plot.failing_response(problem, result, response=which) for which in (None, "floor", 1)
    )
    assert [ax.get_ylabel() for ax in (worst, named, numbered)] == ["roof", "floor", "floor"]
    np.testing.assert_allclose(
        named.lines[0].get_ydata(), worst.lines[0].get_ydata() / 2, atol=1e-5
    )
    assert named.lines[1].get_ydata()[0] == pytest.approx(0.7)
    with pytest.raises(ValueError, match=r"0 to 1.*roof"):
        jc.plot.failing_response(problem, result, response="cellar")
