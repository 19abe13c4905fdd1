"""Run the examples that are tutorials, and write each as a page with its output and its figures.

    GIPCA_DATA=FOLDER python docs/tools/tutorials.py [NAME ...]

An example is cut into cells by lines of `# %%`. A cell marked `[markdown]` is the page's text. What comes
before the first cell reads the command line, and stays off the page.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from PIL import Image

import gipca_dask as gd

ROOT = Path(__file__).resolve().parents[2]
PAGES = ROOT / "docs" / "tutorials"
INPUTS = {
    "cll": [],
    "citeseq": [],
    "batches": ["studies/wnn_mosaic"],
    "mortality": ["hmd_italy_switzerland/native"],
    "gallery": [],
}  # in GIPCA_DATA
CACHED = {  # likewise, by the names that gd.datasets would download them under
    "cll": {"cll.h5mu": "cll/native/cll.h5mu"},
    "citeseq": {
        name: f"citeseq_pbmc/native/{name}" for name in ("RNA.rds", "Protein.rds", "truth_InHouse.csv")
    }
    | {"h.all.v7.0.symbols.gmt": "gene_sets/hallmark.gmt"},
}
PICTURE = re.compile(r'savefig\("([\w-]+)\.png"')


def cells_of(name):
    """The example's preamble, and whether each cell is text, with its content."""
    script = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    preamble, *rest = re.split(r"^# %%(.*)\n", script, flags=re.MULTILINE)
    return preamble, [
        (True, re.sub(r"^# ?", "", cell.strip(), flags=re.MULTILINE)) if mark else (False, cell.strip())
        for mark, cell in zip(rest[::2], rest[1::2], strict=True)
    ]


def show_warning(message, category, *_):
    if issubclass(category, gd.GipcaWarning):
        print(f"{category.__name__}: {message}")


def run(name, data, out):
    """Runs the example into the new folder `out`. Returns what each cell printed, and the variables."""
    preamble, cells = cells_of(name)
    arguments = [name, *(str(data / path) for path in INPUTS[name]), "--out", str(out)]
    printed, variables = [], {"__name__": name}
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, GIPCA_CACHE=cache),
        mock.patch.object(sys, "argv", arguments),
        contextlib.chdir(out.parent),
        warnings.catch_warnings(),
    ):
        for file, path in CACHED.get(name, {}).items():
            shutil.copyfile(data / path, Path(cache) / file)
        warnings.showwarning = show_warning
        exec(compile(preamble, f"{name}.py", "exec"), variables)
        for is_text, content in cells:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                if not is_text:
                    exec(compile(content, f"{name}.py", "exec"), variables)
            printed.append(re.sub(r" +$", "", output.getvalue(), flags=re.MULTILINE).strip("\n"))
    return printed, variables


def page(name, printed):
    blocks = [f"<!-- docs/tools/tutorials.py writes this page from examples/{name}.py: edit that. -->"]
    for (is_text, content), output in zip(cells_of(name)[1], printed, strict=True):
        if is_text:
            blocks.append(content)
            continue
        blocks.append(f"```python\n{content}\n```")
        if output:
            blocks.append(f"```text\n{output}\n```")
        blocks += [f"![{stem.replace('_', ' ')}]({name}/{stem}.png)" for stem in PICTURE.findall(content)]
    return "\n\n".join(blocks) + "\n"


def shrink(picture, to):
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(to, optimize=True)


def main():
    for name in sys.argv[1:] or INPUTS:
        if (INPUTS[name] or name in CACHED) and "GIPCA_DATA" not in os.environ:
            sys.exit("Set GIPCA_DATA to the folder of the public data sets.")
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / name
            printed, _ = run(name, Path(os.environ.get("GIPCA_DATA", "")).resolve(), out)
            (PAGES / f"{name}.md").write_text(page(name, printed), encoding="utf-8")
            shutil.rmtree(PAGES / name, ignore_errors=True)
            (PAGES / name).mkdir()
            for picture in out.glob("*.png"):
                shrink(picture, PAGES / name / picture.name)


if __name__ == "__main__":
    main()
