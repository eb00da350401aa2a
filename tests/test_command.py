import json

import pytest

import jaxceis as jc
from jaxceis import __main__


@pytest.mark.quick
def test_the_command(tmp_path, capsys):
    (tmp_path / "job.py").write_text(
        "import jaxceis as jc\nprint('hello')\nbeam = jc.examples.hyperplane(2.0, 2)"
    )
    assert (
        __main__.main(
            [f"{tmp_path}/job.py:beam", "--json", "--seed", "4", "--save", f"{tmp_path}/out"]
        )
        == 0
    )
    assert (
        json.loads(capsys.readouterr().out)["probability"] == jc.load(tmp_path / "out").probability
    )
    with pytest.warns(jc.ReliabilityWarning):
        assert (
            __main__.main(
                ["hyperplane", "2.0", "2", "--method", "monte-carlo", "--max-evaluations", "2e3"]
            )
            == 1
        )
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert __main__.main([f"{tmp_path}/job.py"]) == 2
    assert "defines no 'problem'" in capsys.readouterr().err


def test_an_uncaught_exception_is_not_taken_for_a_run_that_did_not_converge(tmp_path, capsys):
    (tmp_path / "job.py").write_text("1 / 0")
    assert __main__.main([f"{tmp_path}/job.py"]) == 2
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_the_command_takes_a_time_limit(capsys):
    arguments = ["hyperplane", "9", "2", "--method", "monte-carlo", "--max-seconds", "0.2"]
    with pytest.warns(jc.ReliabilityWarning):
        assert __main__.main([*arguments, "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "TIME"
