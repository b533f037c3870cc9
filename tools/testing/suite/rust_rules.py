# SPDX-License-Identifier: GPL-2.0
"""The rules of the module's structure that rustc cannot check within one crate."""

import re
from collections.abc import Iterator
from pathlib import Path

MODULE = Path("fs/udfrs")
# The ioctls of the tools that no library offers.
IOCTLS = {
    Path("tools/udfrs/src", name)
    for name in ("store/partitions.rs", "store/sg_io.rs", "bin/fuse/alone.rs", "bin/fuse/lease.rs")
}

# The core, from the bottom up. Each layer may name only those before it.
CORE = (
    "format",
    "media",
    "volume",
    "commit",
    "alloc",
    "recording",
    "txn",
    "inode",
    "dir",
    "xattr",
    "namei",
    "metadata",
    "writer",
    "recovery",
    "engine",
)
# What only the engine may drive, so that there is no other way to write.
BEHIND_ENGINE = {"commit", "alloc", "recording", "txn", "metadata", "writer", "recovery"}
LAYERS = {*CORE, "ops", "kernel_fs"}

# The layers that each layer may not name. kernel_fs is a crate of its own, and can name none.
FORBIDDEN = {layer: LAYERS - set(CORE[: index + 1]) for index, layer in enumerate(CORE)}
FORBIDDEN["ops"] = BEHIND_ENGINE

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\bb?r(#*)".*?"\1|"(?:\\.|[^"\\])*"|'\\?"'""", re.DOTALL
)


def code_of(source: str) -> str:
    """`source` without comments and strings, its lines still in their places."""
    return COMMENT_OR_LITERAL.sub(lambda match: "\n" * match[0].count("\n"), source)


def place(path: Path, code: str, offset: int) -> str:
    line = code.count("\n", 0, offset) + 1
    return f"{path}:{line}"


def misplaced_unsafe(path: Path, source: str) -> Iterator[str]:
    if not path.is_relative_to(MODULE / "kernel_fs") and path not in IOCTLS:
        code = code_of(source)
        for match in re.finditer(r"\bunsafe\b", code):
            yield f"{place(path, code, match.start())}: unsafe belongs in {MODULE}/kernel_fs"


def first_segments(tree: str) -> Iterator[str]:
    """The names that begin the paths at the start of `tree`: a and c for "{a::b, c}"."""
    depth, previous = 0, "{"
    for token in (match[0] for match in re.finditer(r"\w+|\S", tree)):
        depth += {"{": 1, "}": -1}.get(token, 0)
        if depth <= 1 and previous in "{," and token.isidentifier():
            yield token
        if depth == 0:
            return
        previous = token


def wrong_way_imports(path: Path, source: str) -> Iterator[str]:
    if not path.is_relative_to(MODULE):
        return
    modules = [part for part in path.relative_to(MODULE).with_suffix("").parts if part != "mod"]
    if len(path.relative_to(MODULE).parts) > 1 and modules[0] not in LAYERS:
        yield f"{path}: {modules[0]} has no place among the layers"
    code = code_of(source)
    for match in re.finditer(rf"\b(crate::|(super::){{{len(modules)}}})", code):
        for name in first_segments(code[match.end() :]):
            if name in FORBIDDEN.get(modules[0], ()):
                yield f"{place(path, code, match.start())}: {modules[0]} may not use {name}"


def scattered_methods(sources: dict[Path, str]) -> Iterator[str]:
    """Complains of each type that has methods outside the layer that defines it."""
    layers = {
        path: path.relative_to(MODULE).parts[0] for path in sources if path.is_relative_to(MODULE)
    }
    # The lowest layer can name no other's types, and defines its own through a macro.
    above = {*CORE[1:], "ops"}
    codes = {path: code_of(sources[path]) for path in layers if layers[path] in above}
    defined = {
        (layers[path], name)
        for path, code in codes.items()
        for name in re.findall(r"\b(?:struct|enum|union|trait) (\w+)", code)
    }
    for path, code in codes.items():
        for match in re.finditer(r"^impl(?:<.*?>)? (?:dyn )?(\w+)(?:<[^ ]*>)? \{", code, re.M):
            if (layers[path], match[1]) not in defined:
                yield f"{place(path, code, match.start())}: {match[1]} belongs to another layer"
