"""Holds the imports in src/ to the order that docs/architecture.md gives."""

import re
from graphlib import TopologicalSorter

import pytest

from support.paths import ROOT

SOURCE = ROOT / "src"
LAYERS = [
    {"functions"},
    {
        "actions",
        "capture",
        "dataset",
        "firehose",
        "hydrate",
        "labeler",
        "models",
        "monitor",
        "ozone",
        "posting",
        "repo",
        "rules",
    },
    {"engine"},
    {"config", "cpu", "log", "manual", "media", "net", "progress", "store", "text", "words"},
    {"atproto"},
    {"host"},
    {"cleanup", "failure", "locks"},
]
FEATURES = LAYERS[1]


def read_modules(folder):
    """By its path in the crate, each file's code without its comments and tests."""
    modules = {}
    for file in folder.rglob("*.rs"):
        path = tuple(part for part in file.relative_to(folder).with_suffix("").parts if part not in ("mod", "lib"))
        modules[path] = re.sub(r"(?m)^\s*//.*", "", file.read_text().split("#[cfg(test)]\nmod tests")[0])
    return modules


def expand(tree):
    """`a::{b, c::{d, e}}` as its three paths."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if not group:
        return [
            tuple(part for part in path.split(" as ")[0].strip().split("::") if part != "self")
            for path in tree.split(",")
        ]
    items = ",".join(group[1] + item.strip() for item in group[2].split(",") if item.strip())
    return expand(tree[: group.start()] + items + tree[group.end() :])


def absolute(path, module, modules):
    while path[0] == "super":
        path, module = path[1:], module[:-1]
        if not path or path[0] != "super":
            return module + path
    return path[1:] if path[0] == "crate" else module + path if (*module, path[0]) in modules else None


def file_of(path, modules):
    """The file that defines what the path names, found through any `pub use`."""
    module = next(path[:length] for length in range(len(path), -1, -1) if path[:length] in modules)
    for tree in re.findall(r"pub use ([^;]+);", modules[module]):
        for exported in expand(tree):
            if exported[-1:] == path[len(module) :][:1] and (found := absolute(exported, module, modules)):
                return file_of(found, modules)
    return module


def paths_in(module, modules):
    code = re.sub(r"pub use [^;]+;", "", modules[module])
    used = [path for tree in re.findall(r"\buse ([\w:]+(?:\{[^;]+)?(?: as \w+)?);", code) for path in expand(tree)]
    inline = re.findall(r"(?<![\w:])\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))
    paths = (absolute(path, module, modules) for path in used + [tuple(path.split("::")) for path in inline])
    return [path for path in paths if path]


def faults(modules):
    layer = {name: number for number, names in enumerate(LAYERS) for name in names}
    imports = {module: {file_of(path, modules) for path in paths_in(module, modules)} - {module} for module in modules}
    del imports[()]
    by_top = {module[0]: set() for module in imports}
    for module, targets in imports.items():
        by_top[module[0]] |= {target[0] for target in targets if target} - {module[0]}
        for path in paths_in(module, modules):
            if (path[0],) in modules and layer[path[0]] < layer[module[0]]:
                yield f"{'::'.join(module)} imports {path[0]}, which is above it"
            if (
                {path[0], module[0]} <= FEATURES
                and path[0] != module[0]
                and file_of(path[:2], modules) == path[:2] != path[:1]
            ):
                yield f"{'::'.join(module)} reaches past the mod.rs of {path[0]}"
    for graph in (by_top, imports):
        try:
            TopologicalSorter(graph).prepare()
        except ValueError as error:
            yield f"a cycle: {error.args[1]}"


def test_imports_point_down_and_form_no_cycle():
    assert list(faults(read_modules(SOURCE))) == []


@pytest.mark.parametrize(
    ("module", "line", "words"),
    [
        (("store", "labels"), "use crate::engine::{Context, Job};", "above it"),
        (("net", "urls"), "fn f() { super::Pds::new() }", "a cycle"),
        (("hydrate", "erase"), "use crate::capture::Plan;", "a cycle"),
        (("ozone", "job"), "use crate::hydrate::{scheduler::Scope};", "past the mod.rs"),
    ],
)
def test_a_wrong_import_is_found(module, line, words):
    modules = read_modules(SOURCE)
    modules[module] += line
    assert any(words in fault for fault in faults(modules))


def test_each_file_opens_by_saying_what_it_is_for():
    assert [str(file) for file in SOURCE.rglob("*.rs") if not file.read_text().startswith("//! ")] == []
