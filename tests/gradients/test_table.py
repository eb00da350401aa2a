import pytest

import jaxceis as jc


def table_of(count):
    rows = {f"k.mean[{i}]": jc.Derivative(1.0, 1e-4, 1e-5, -float(i), 0.1) for i in range(count)}
    return jc.Sensitivities(rows, probability=1e-4, cov=0.02, evaluations=1000)


@pytest.mark.parametrize("show", [repr, jc.Sensitivities._repr_html_], ids=["text", "html"])
def test_a_long_table_prints_its_leading_rows_and_sums_up_the_rest(show):
    table = table_of(300)
    shown = show(table)
    assert [name for name in table if name in shown] == list(table)[:15]
    assert "k.mean[299]" in shown
    assert "285 more, with elasticities of at most 284 in size, -4.05e+04 in sum" in shown
    assert len(dict(table)) == 300


def test_a_short_table_prints_whole():
    shown = repr(table_of(30))
    assert shown.count("k.mean") == 30
    assert "more" not in shown


def test_a_wrong_name_in_a_long_table_gets_the_nearest():
    with pytest.raises(KeyError, match=r"nearest names are \['k.mean\[217\]'"):
        table_of(300)["k.maen[217]"]
