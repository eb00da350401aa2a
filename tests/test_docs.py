import re
from pathlib import Path

import jaxceis as jc

DOCS = Path(__file__).parents[1] / "docs"


def test_the_api_reference_lists_every_public_name_once():
    pages = "".join(page.read_text() for page in (DOCS / "api").glob("*.md"))
    modules = (jc, jc.examples, jc.fe, jc.plot)
    public = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)$", pages, re.M)) == sorted(public)
