"""Imports point one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): imports(path)
    for path in (ROOT / "skmort").rglob("*.py")
    if path != ROOT / "skmort" / "__init__.py"
}
MODELS = (
    "skmort.binomial",
    "skmort.laws",
    "skmort.gee",
    "skmort.forecasting",
    "skmort.wrappers",
    "skmort.smoothing",
    "skmort._estimator.base",
)


def reached(module):
    return IMPORTS.get(module, set()).union(*map(reached, IMPORTS.get(module, ())))


def test_there_are_no_cycles():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_solvers_use_neither_pandas_nor_scikit_learn():
    rows = re.findall(
        r"^\| `([\w/]+)/` \|.*\|(.*)\|$", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.M
    )
    files = [f"skmort/{folder}/{name}" for folder, names in rows for name in re.findall(r"`(\w+)`", names)]
    solvers = [file.replace("/", ".") for file in files]
    assert len(solvers) > 20
    for solver in solvers:
        assert solver in IMPORTS
        assert not {name.split(".")[0] for name in reached(solver)} & {"pandas", "sklearn"}, solver


def test_input_and_tools_know_no_model():
    outside = ("io", "datasets", "_input", "metrics", "model_selection", "plotting", "life", "experience", "_core")
    for module in IMPORTS:
        if module.split(".")[1] in outside:
            assert not [name for name in reached(module) if name.startswith(MODELS)], module
