"""Imports point one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports(path):
    nodes, package = list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))), path.relative_to(ROOT).parent.parts
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    froms = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return plain | {resolve_name("." * node.level + node.module, ".".join(package)) for node in froms}


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): imports(path)
    for path in (ROOT / "skmort").rglob("*.py")
    if path != ROOT / "skmort" / "__init__.py"
}
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def reached(module):
    return IMPORTS.get(module, set()).union(*map(reached, IMPORTS.get(module, ())))


def test_there_are_no_cycles():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_solvers_use_neither_pandas_nor_scikit_learn():
    rows = re.findall(r"^\| `([\w/]+)/` \|.*\|(.*)\|$", PAGE, re.M)
    files = [f"skmort/{folder}/{name}" for folder, names in rows for name in re.findall(r"`(\w+)`", names)]
    solvers = [file.replace("/", ".") for file in files]
    assert len(solvers) > 20
    for solver in solvers:
        assert solver in IMPORTS
        assert not {name.split(".")[0] for name in reached(solver)} & {"pandas", "sklearn"}, solver


def test_each_layer_imports_only_from_those_above_it():
    picture = re.search(r"```text\n(.*?)\n```", PAGE, re.S)[1].splitlines()
    layer = {name: depth for depth, line in enumerate(picture) for name in line.split("  ")[0].split(", ")}
    for module, names in IMPORTS.items():
        own = module.split(".")[1]
        others = {name.split(".")[1] for name in names if name.startswith("skmort.")} - {own}
        assert all(layer[other] < layer[own] for other in others) and own in layer, module


def test_the_core_uses_neither_pandas_nor_scikit_learn():
    for module in (name for name in IMPORTS if name.startswith("skmort._core")):
        assert not {name.split(".")[0] for name in reached(module)} & {"pandas", "sklearn"}, module
