# SPDX-License-Identifier: GPL-2.0
"""The rules of the module's structure that rustc cannot check within one crate."""

import re
from collections.abc import Iterator
from pathlib import Path

MODULE = Path("fs/udfrs")
# The ioctls of the tools that no library offers.
IOCTLS = {Path("tools/udfrs/src/store", name) for name in ("partitions.rs", "sg_io.rs")}

# The layers that each layer may not name.
FORBIDDEN = {
    "format": {"media", "volume", "ops", "kernel_fs"},
    "media": {"volume", "ops", "kernel_fs"},
    "volume": {"ops", "kernel_fs"},
    "kernel_fs": {"format", "media", "volume", "ops"},
}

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
    code = code_of(source)
    for match in re.finditer(rf"\b(crate::|(super::){{{len(modules)}}})", code):
        for name in first_segments(code[match.end() :]):
            if name in FORBIDDEN.get(modules[0], ()):
                yield f"{place(path, code, match.start())}: {modules[0]} may not use {name}"
