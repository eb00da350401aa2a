"""Execute every code block of the README and the docs, and every notebook.

A page's Python blocks run in order, in one namespace and a scratch folder. Its `sh` blocks run
there too, with this Python first on the path. `console` blocks need what a test machine lacks (a
GPU, Docker, Slurm) or are run by .ci/run itself, so only their syntax is checked here.

A warning fails its page or notebook, unless that holds a comment "warns: " and some of its words.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).absolute().parents[1]


def check_warnings(path, source, printed):
    expected = re.findall(r"# warns: (.+)", source)
    for warning in re.findall(r"^.*[Ww]arning: .*$", printed, re.M):
        if not any(words in warning for words in expected):
            raise RuntimeError(f"{path.name} gave a warning that it does not expect:\n{warning}")


def run_page(path, folder):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```$", path.read_text(), re.M | re.S)

    def code(language):
        return "".join(text for kind, text in blocks if kind == language)

    for language, program in (("python", [sys.executable]), ("sh", ["bash", "-e"])):
        done = subprocess.run(
            [*program, "-c", code(language)], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{path.name} failed:\n{done.stderr}")
        check_warnings(path, code(language), done.stderr)
    subprocess.run(["bash", "-n", "-c", code("console")], check=True)


def run_notebook(path, folder, store):
    notebook = nbformat.read(path, 4)
    NotebookClient(
        notebook, timeout=1200, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    for cell in notebook.cells:
        streams = [out.text for out in cell.get("outputs", []) if out.get("name") == "stderr"]
        check_warnings(path, cell.source, "\n".join(streams))
    if store:
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:  # progress bars and warnings carry local paths
            if cell.cell_type == "code":
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="default: all")
    parser.add_argument("--store", action="store_true", help="write the outputs into the notebooks")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    everything = [
        *sorted(ROOT.glob("notebooks/*.ipynb")),
        *ROOT.glob("*.md"),
        *sorted(ROOT.glob("docs/*.md")),
    ]
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    def run(path):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            if path.suffix == ".ipynb":
                run_notebook(path, folder, given.store)
            else:
                run_page(path, folder)
        print(f"{path.name} ran in {time.perf_counter() - start:.0f} s", flush=True)

    with ThreadPoolExecutor(given.jobs) as pool:
        list(pool.map(run, given.files or everything))


if __name__ == "__main__":
    main()
