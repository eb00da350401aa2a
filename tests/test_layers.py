import ast
import subprocess
import sys
from pathlib import Path

import jaxceis as jc

#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    *(
        "_errors",
        "_status",
        "_compat",
        "_numerics",
        "_compile",
        "_checks",
        "_inputs",
        "_dynamics",
        "_proposals",
    ),
    *("_problems", "_io", "_run", "_search", "_surrogate", "_methods", "_estimate", "_responses"),
    *("_gradients", "_sobol", "_studies", "fe", "plot", "examples", "__init__", "__main__"),
]


def test_imports_run_downward():
    root = Path(jc.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        allowed = LAYERS[: LAYERS.index(parts[0]) + 1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [name.name for name in node.names]
                assert all(target.split(".")[0] in allowed for target in targets), path


def test_importing_loads_no_library_that_a_plain_run_does_not_need():
    code = "import sys, jaxceis; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jax" in loaded and not {"optax", "matplotlib", "scipy.stats", "tqdm"} & set(loaded)
