"""Run the notebooks, or those that are named, and store their output in them."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def is_progress_bar(output):
    return output.get("name") == "stderr" and output["text"].startswith("\r")


for path in sys.argv[1:] or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress_bar(output)]
    notebook.metadata.language_info = {"name": "python"}  # without this machine's version
    nbformat.write(notebook, path)
