"""The rules of the source's layout that import-linter cannot state."""

import ast
import importlib
import inspect

import networkx as nx

from tests.support import REPOSITORY

_FILES = {
    ".".join(path.relative_to(REPOSITORY).with_suffix("").parts): path
    for path in sorted((REPOSITORY / "stochalm").rglob("*.py"))
}


def _imports(node):
    """Each module and name that is imported at run time, also within functions."""
    if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("stochalm"):
        yield from ((node.module, alias.name) for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (
            alias.name.rpartition(".")[::2] for alias in node.names if "stochalm." in alias.name
        )
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child)


def _home(module, name):
    """The file that a name comes from, through any folders that export it."""
    if f"{module}.{name}" in _FILES or f"{module}.__init__" not in _FILES:
        return f"{module}.{name}" if f"{module}.{name}" in _FILES else module
    stub = _FILES[f"{module}.__init__"].with_suffix(".pyi")
    for line in ast.parse(stub.read_text() if stub.exists() else "").body:
        if (
            isinstance(line, ast.ImportFrom)
            and line.module
            and name in [a.name for a in line.names]
        ):
            return _home(f"{module}.{line.module}", name)
    return module


_IMPORTS = [
    (importer, module, name)
    for importer, path in _FILES.items()
    for module, name in _imports(ast.parse(path.read_text()))
]


def test_no_folder_imports_anothers_private_module_or_name():
    crossings = [
        f"{importer} imports {module}.{name}"
        for importer, module, name in _IMPORTS
        if ("._" in module or (name.startswith("_") and name != "__version__"))
        and importer.rpartition(".")[0] not in (module, module.rpartition("._")[0])
    ]
    assert len(_IMPORTS) > 1000
    assert crossings == []


def test_there_is_no_import_circle():
    graph = nx.DiGraph((importer, _home(module, name)) for importer, module, name in _IMPORTS)
    assert graph.has_edge("stochalm.program", "stochalm.trees._tree")
    assert [sorted(part) for part in nx.strongly_connected_components(graph) if len(part) > 1] == []


def test_every_export_loads_and_is_not_hidden_by_a_module():
    for stub in (REPOSITORY / "stochalm").rglob("*.pyi"):
        folder = importlib.import_module(".".join(stub.parent.relative_to(REPOSITORY).parts))
        for line in ast.parse(stub.read_text()).body:
            if isinstance(line, ast.ImportFrom) and line.module:
                assert not any(inspect.ismodule(getattr(folder, one.name)) for one in line.names)
