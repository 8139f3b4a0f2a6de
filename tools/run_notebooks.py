"""Run every notebook and save its outputs. BAYESCBF_DRAWS sets the number of draws."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

from bayescbf.support.files import write_text

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
_COLLECT_LESS = "import gc; gc.set_threshold(100_000, 50)"  # Imports and compiles run faster.


def execute(path: Path) -> nbformat.NotebookNode:
    """Run a notebook in an empty folder with this interpreter, and drop progress and warnings."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config({"KernelManager": local}),
            record_timing=False,
            resources={"metadata": {"path": folder}},
            extra_arguments=[f"--IPKernelApp.exec_lines={_COLLECT_LESS}"],
        )
        client.execute(
            env=os.environ
            | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        )
    for cell in notebook.cells:
        if cell.cell_type == "code":
            for output in cell.outputs:  # Warnings hold local paths, so they are shown, not saved.
                if output.get("name") == "stderr" and "Warning" in output.text:
                    print(output.text, file=sys.stderr)
            cell.outputs = [
                output
                for output in cell.outputs
                if output.get("name") != "stderr" and not output.get("text", "").startswith("\r")
            ]
    return notebook


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        print(f"Running {path.name}", flush=True)
        write_text(path, nbformat.writes(execute(path)) + "\n")
