"""Run notebooks, by default all of them. With --save, store their outputs."""

import argparse
import re
import shutil
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

_WARNING = re.compile(r"\b(?!Tqdm)\w+Warning: .*")  # tqdm's asks for widgets, which we do not use


def tidy(outputs: list) -> list:
    """Of stderr, keep the warnings' text: not their file paths, nor progress bars."""
    for output in outputs:
        if output.get("name") == "stderr":
            output["text"] = "".join(f"{line}\n" for line in _WARNING.findall(output["text"]))
    return [output for output in outputs if output.get("text") != ""]


def execute(path: Path, save: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(Path(__file__).parents[1] / "models", Path(scratch) / "models")
        (folder := Path(scratch) / "notebooks").mkdir()
        NotebookClient(notebook, timeout=1200, record_timing=False).execute(cwd=folder)
    if save:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = tidy(cell.outputs)
        nbformat.write(notebook, path)
    print(f"{path.name} ran in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    for path in options.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        execute(path, options.save)
