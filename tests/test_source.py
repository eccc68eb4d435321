"""No module reaches into another's private parts, and no two classes share a name."""

import ast
from collections import Counter
from pathlib import Path

import aemf

#: Public despite their underscore, or the standard library's own.
ALLOWED = {"_replace", "_asdict", "_getframe"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in ALLOWED


def trespasses(source):
    """Private names that are imported, or taken from an object but defined in no class here."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
    imported = [alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names]
    taken = [node.attr for node in attributes if node.attr not in own]
    return [name for name in imported + taken if is_private(name)]


def test_no_module_trespasses():
    sources = Path(aemf.__file__).parent.rglob("*.py")
    found = {str(path): trespasses(path.read_text("utf-8")) for path in sources}
    assert found and not {path: names for path, names in found.items() if names}


def test_the_check_sees_a_trespass():
    assert trespasses("from a import _b\nsystem._sizes\nself._own\nother._own") == ["_b", "_sizes"]


def test_a_class_name_has_one_meaning():
    trees = [
        ast.parse(path.read_text("utf-8")) for path in Path(aemf.__file__).parent.rglob("*.py")
    ]
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []
