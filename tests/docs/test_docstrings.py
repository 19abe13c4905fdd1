"""Runs the examples in the docstrings. Those that download are skipped here, and run in test_datasets.py."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import gipca_dask as gd

ROOT = Path(__file__).parents[2]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "gipca_dask").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
REFERENCE = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")


def public_objects():
    """All that the reference shows, with the methods and properties that this package gives its classes."""
    for module, name, only in re.findall(r"^::: (\S+)\.(\w+)\n(?:.* \{members: \[(.*?)\])?", REFERENCE, re.M):
        found = getattr(import_module(module), name)
        yield name, found
        for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
            value = value.fget if isinstance(value, property) else value
            is_ours = inspect.isfunction(value) and value.__module__.startswith("gipca_dask")
            if is_ours and not member.startswith("_") and (not only or member in only.split(", ")):
                yield f"{name}.{member}", value


PUBLIC = dict(public_objects())
# Users get these from a call, or catch them, and never make one.
NOT_CALLED = {"Model", "Plots", "Simulation", "RankSelection"} | {
    name for name, found in PUBLIC.items() if inspect.isclass(found) and issubclass(found, Exception)
}


@pytest.fixture(scope="module")
def shared_names():
    """The example of `Model` sets up what the others use."""
    names = {}
    for example in doctest.DocTestParser().get_examples(gd.Model.__doc__):
        exec(example.source, names)
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
@pytest.mark.parametrize("module", MODULES)
def test_the_examples_give_what_they_show(module, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(import_module(module), globs=shared_names)
    assert result.attempted and not result.failed


def test_the_search_finds_functions_methods_and_properties():
    assert {"fit", "Source.replace", "Model.trust", "Plots.scores", "GIPCA.transform", "cll"} <= set(PUBLIC)


def test_every_public_name_has_an_example():
    assert [name for name, found in PUBLIC.items() if ">>> " not in (found.__doc__ or "")] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in NOT_CALLED])
def test_every_parameter_has_a_sentence_of_its_own(name):
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n\S|\Z)", inspect.getdoc(PUBLIC[name]), re.M | re.S)
    entries = dict(re.findall(r"^\**(\S.*)\n((?:    .*\n?)+)", section[1] if section else "", re.M))
    assert set(entries) == set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    for parameter, text in entries.items():
        assert text.strip().endswith(".") and not re.match(r"\s*(See|As in|As for)\b", text), parameter
