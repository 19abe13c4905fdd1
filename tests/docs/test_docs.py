import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gipca_dask as gd
from gipca_dask._cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_PAGES = [*PAGES, *sorted(ROOT.glob("deploy/*/README.md")), ROOT / "examples" / "README.md"]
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


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_documented_arguments_of_fit_are_its_own():
    table = (ROOT / "docs" / "interface.md").read_text().split("## fit")[1].split("## Model")[0]
    documented = {
        name: default
        for names, default in re.findall(r"^\| (`.*?) \| `(.*?)` \|", table, re.MULTILINE)
        for name in re.findall(r"\w+", names)
    }
    parameters = list(inspect.signature(gd.fit).parameters.values())[1:]
    assert documented == {parameter.name: repr(parameter.default) for parameter in parameters}


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "interface.md").read_text()
    public = [name for name in (*gd.__all__, *dir(gd.Model)) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"`{name}\b", text)] == []


def test_every_documented_flag_exists(capsys):
    for command in ("fit", "ranks", "impute", "transform", "info", "convert", "simulate", "report"):
        with pytest.raises(SystemExit):
            sys.exit(main([command, "--help"]))
    flags = re.compile(r"(?<![\w-])--[a-z][\w-]*")
    documented = flags.findall((ROOT / "docs" / "command-line.md").read_text())
    assert set(documented) <= set(flags.findall(capsys.readouterr().out))
