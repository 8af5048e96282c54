import ast

import jaxqgsf as qg
from tests.cases import ROOT

LAYERS = [
    {"_xla", "_arrays", "_storage", "_progress"},
    {"_gaussian"},
    {"_model", "_indicator"},
    {"_estimate.detectors"},
    {"_filters"},
    {"_control"},
    {"_smoothing", "_forecasting", "_fitting", "_monte_carlo"},
    {"_estimate.search"},
    {"_diagnosis"},
    {"_io", "_plots"},
    {"_estimate"},
    {"__init__"},
    {"_cli", "__main__"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def layer_of(module):
    """The layer of a module of the package, given as the parts of its name."""
    parts = [*module[1:], "__init__"]
    return ".".join(parts[:2]) if ".".join(parts[:2]) in DEPTH else parts[0]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [x.name for x in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
            if name.split(".")[0] == "jaxqgsf":
                yield layer_of(name.split("."))


def test_no_layer_imports_from_a_later_one():
    for path in (ROOT / "jaxqgsf").rglob("*.py"):
        own = layer_of(path.relative_to(ROOT).with_suffix("").parts)
        assert all(DEPTH[name] <= DEPTH[own] for name in imported(path)), path


def test_experiments_use_the_public_interface_alone():
    paths = (ROOT / "experiments").rglob("*.py")
    assert {name for path in paths for name in imported(path)} == {"__init__"}


def test_every_export_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in qg.__all__ if f"\n::: jaxqgsf.{name}\n" not in manual] == []
