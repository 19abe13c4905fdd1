import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gipca_dask as gd
from gipca_dask._cli.main import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|r)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name)
@pytest.mark.slow
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            subprocess.run(["sh", "-ec", code], check=True)
        elif shutil.which("Rscript"):
            subprocess.run(["Rscript", "-"], input=code, text=True, check=True)
        else:
            pytest.skip("the page's R code needs Rscript")


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference" / "python.md").read_text()
    assert set(re.findall(r"^::: gipca_dask\.(\w+)$", text, re.MULTILINE)) == {*gd.__all__} - {"__version__"}


def test_the_readme_lists_every_page():
    pages = {page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md")}
    assert pages - set(re.findall(r"\]\((docs/.*?\.md)", (ROOT / "README.md").read_text())) == set()


def test_every_documented_flag_exists():
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {flag for parser in commands.values() for flag in parser._option_string_actions}
    documented = re.findall(r"(?<![\w-])--[a-z][\w-]*", (ROOT / "docs" / "command-line.md").read_text())
    assert set(documented) <= flags
