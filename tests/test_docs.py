import ast
import doctest
import importlib
import json
import pkgutil
import re
import runpy
from decimal import Decimal
from pathlib import Path

import control
import numpy as np
import pytest

import aemf

ROOT = Path(__file__).parents[1]
EXAMPLES = runpy.run_path(str(ROOT / "docs" / "build_examples.py"))
PAGES = EXAMPLES["PAGES"]
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def differences(shown, printed):
    """A number may be off by one in its last digit, or by 1 %, as between versions of NumPy."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return list(set(shown.splitlines()) ^ set(printed.splitlines()))
    pairs = zip(map(Decimal, NUMBER.findall(shown)), map(Decimal, NUMBER.findall(printed)))
    return [(a, b) for a, b in pairs if abs(a - b) > max(last_digit(a), abs(a) / 100)]


def last_digit(number):
    """0 for a whole number, which may be a count."""
    exponent = number.as_tuple().exponent
    return Decimal(10) ** exponent if exponent else 0


@pytest.mark.parametrize("printed", ["0.125 in 8", "0.027 in 8", "0.025 in 9", "0.025 of 8"])
def test_the_comparison_sees_a_wrong_number(printed):
    assert differences("0.025 in 8", printed) and not differences("0.025 in 8", "0.026 in 8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = page.read_text("utf-8")
    assert not differences(shown, EXAMPLES["run_page"](page)), "run docs/build_examples.py"
    for link in EXAMPLES["PICTURE"].findall(shown):
        assert Path(Path(link).name).read_bytes().startswith(b"\x89PNG")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_and_paths_lead_somewhere():
    for page in PAGES:
        text = page.read_text("utf-8")
        for link, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}#{anchor}"
        for path in re.findall(r"`(\w+(?:/\w+)+\.py)`", text):
            assert (ROOT / "aemf" / path).exists(), f"{page.name}: {path}"


def test_the_api_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert builder["PAGE"].read_text("utf-8") == builder["page"](), "run docs/build_api.py"


def test_the_messages_that_the_troubleshooting_page_quotes_exist():
    """A quotation is in italics, with … for what varies."""
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "aemf").rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    strings = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    quotations = re.findall(r"\*(.+?)\*", "\n".join(re.findall(r"^\| (\*.*?) \|", page, re.M)))
    assert len(quotations) > 50
    pieces = [piece.strip() for quotation in quotations for piece in quotation.split("…")]
    assert [piece for piece in pieces if piece not in strings] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_can_be_read_without_running_it(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o["output_type"] == "error" or o.get("name") == "stderr" for o in outputs)


def docstrings_with_examples():
    finder, found = doctest.DocTestFinder(), []
    for module in pkgutil.walk_packages(aemf.__path__, "aemf."):
        if module.name != "aemf.__main__":
            found += finder.find(importlib.import_module(module.name), globs={})
    return [docstring for docstring in found if docstring.examples]


@pytest.mark.parametrize("docstring", docstrings_with_examples(), ids=lambda d: d.name)
def test_a_docstring_prints_what_it_shows(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstring.globs = {"aemf": aemf, "control": control, "np": np}
    assert doctest.DocTestRunner().run(docstring).failed == 0
