"""Execute the tutorial notebooks, and exit with an error if any cell fails.

python examples/run_notebooks.py                  check all of them
python examples/run_notebooks.py --write [FILE]   also store the outputs in the notebooks
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

EXAMPLES = Path(__file__).resolve().parent
SECONDS_PER_CELL = 900

# Python puts a warning's file and line before it, and that line's source after it.
_WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*(?:\n(?!  ).+)*)(?:\n  .*)?", re.MULTILINE)
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


def execute(path: Path) -> Any:
    notebook = nbformat.read(path, as_version=4)
    # Under any backend but the kernel's own, figures are neither drawn nor stored.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            timeout=SECONDS_PER_CELL,
            record_timing=False,
            store_widget_state=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute(env=environment)
    return notebook


def tidy(notebook: Any) -> None:
    """Remove what belongs to one execution: progress bars, and where the files were."""
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            if output.output_type == "stream":
                output.text = _WARNING.sub(r"\1", _COLOUR.sub("", output.text))
        cell.outputs = [output for output in cell.outputs if not _is_noise(output)]


def _is_noise(output: Any) -> bool:
    if output.output_type == "stream":
        return not output.text.strip() or "for Jupyter support" in output.text
    # Progress bars are displayed as they go, and only figures are displayed on purpose.
    return output.output_type == "display_data" and "image/png" not in output.data


def local_paths(notebook: Any) -> list[str]:
    """The folders of this installation that the notebook's text mentions."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    folders = {sys.prefix, sys.base_prefix, EXAMPLES.parent, Path.home(), tempfile.gettempdir()}
    return sorted(str(folder) for folder in folders if str(folder) in text)


def run(path: Path, write: bool) -> str | None:
    """What went wrong, if anything did."""
    try:
        notebook = execute(path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return _COLOUR.sub("", str(error))
    if write:
        tidy(notebook)
        if found := local_paths(notebook):
            return f"Not written, because its output mentions {', '.join(found)}."
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all in examples/")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    options = parser.parse_args()
    paths = options.notebooks or sorted(EXAMPLES.glob("*.ipynb"))
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    if not paths:
        parser.error(f"there are no notebooks in {EXAMPLES}")

    failures = 0
    for path in paths:
        began = time.perf_counter()
        problem = run(path, options.write)
        status = "FAILED" if problem else "ok"
        print(f"{path.name}: {status} ({time.perf_counter() - began:.0f} s)", flush=True)
        if problem:
            print(problem, file=sys.stderr)
            failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
