"""The package as a whole: its layers, its imports, its public names and its manual."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import haftreg

ROOT = Path(__file__).parents[1]


def imports():
    """Map each module of the package to the names that it imports."""
    found = {}
    for path in (ROOT / "haftreg").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                found[name] |= {f"{node.module}.{alias.name}" for alias in node.names} | {
                    node.module
                }
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
    return found


def test_each_layer_imports_only_from_those_below():
    table = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    depth = {name: i for i, cell in enumerate(table) for name in re.findall(r"`(\w+)", cell)}
    graph = imports()
    for module, names in graph.items():
        layer = [*module.split("."), "_"][1]
        for other in {name.split(".")[1] for name in names & graph.keys() - {"haftreg"}}:
            if layer[0] != "_" and other[0] != "_" and other != layer:
                assert depth[other] > depth[layer], (module, other)
        assert module == "haftreg.formula.formulaic_adapter" or not any(
            name.split(".")[0] == "formulaic" for name in names
        )
    graphlib.TopologicalSorter({k: v - {"haftreg"} for k, v in graph.items()}).prepare()


def test_the_engines_folders_are_layers_too():
    order = ["likelihoods", "fitting", "intervals"]
    for module, names in imports().items():
        if module.startswith("haftreg.engine."):
            own = module.split(".")[2]
            above = order[order.index(own) + 1 :] if own in order else order
            assert not [name for name in names for each in above if f"engine.{each}" in name]


def test_no_folder_has_over_16_files():
    for marker in (ROOT / "haftreg").rglob("__init__.py"):
        assert len(list(marker.parent.glob("*.py"))) <= 16, marker.parent


def test_importing_loads_nothing_heavy():
    code = "import haftreg, sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "haftreg" in loaded
    assert not loaded & {"statsmodels", "matplotlib", "joblib", "lifelines", "sklearn"}


def test_every_public_name_is_in_the_reference_with_its_arguments_and_an_example():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    modules = (haftreg, haftreg.datasets, haftreg.plots, haftreg.simulation)
    public = {name: getattr(m, name) for m in modules for name in m.__all__ if name[0] != "_"}
    for owner in [*public.values(), haftreg.plots.accessor.Plots]:
        if inspect.isclass(owner) and not issubclass(owner, Exception):
            members = (name for name in dir(owner) if name[0] != "_")
            public.update({f"{owner.__name__}.{k}": getattr(owner, k) for k in members})
    for name, value in public.items():
        assert name.split(".")[-1] in words, name
        if inspect.isfunction(value):
            assert ">>>" in value.__doc__, name
            heads = re.findall(r"^\s*([\w, *]+?)(?: : .*)?$", value.__doc__, re.MULTILINE)
            described = {"self", *re.findall(r"\w+", " ".join(heads))}
            assert inspect.signature(value).parameters.keys() <= described, name


def test_links_in_the_manual():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_the_readme_shows_its_real_output(capsys):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
    exec(blocks["python"], {})
    assert capsys.readouterr().out == blocks["text"]
