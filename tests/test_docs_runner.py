import pytest

run_docs = pytest.importorskip("run_docs", reason="it needs the extra notebooks")


def test_a_warning_fails_a_page_unless_the_page_expects_it(tmp_path):
    page = tmp_path / "page.md"
    block = "```python\nimport warnings\nwarnings.warn('mind the gap'){}\n```\n"
    page.write_text(block.format(""))
    with pytest.raises(RuntimeError, match="mind the gap"):
        run_docs.run_page(page, tmp_path)
    page.write_text(block.format("  # warns: the gap"))
    run_docs.run_page(page, tmp_path)
