"""Execute the notebooks and store their outputs, or with --check only execute them."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    # A backend that is set in the shell would leave the notebooks without their figures.
    os.environ.pop("MPLBACKEND", None)
    folder = Path(__file__).parent
    for path in sorted(folder.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        where = {"metadata": {"path": folder}}
        NotebookClient(
            notebook, resources=where, record_timing=False, coalesce_streams=True
        ).execute()
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        stray = [output.text for output in outputs if output.get("name") == "stderr"]
        if stray:
            sys.exit(f"{path.name} wrote a warning or a progress bar:\n{''.join(stray)}")
        if "--check" not in sys.argv:
            nbformat.write(notebook, path)
        print(path.name, "ran")
