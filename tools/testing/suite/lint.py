#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Runs the linters, or those named, and prints KTAP. Run it through vm/toolchain."""

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import conformance_page
import rust_rules
import stack

CHECKOUT = Path(__file__).resolve().parents[3]
NOT_SOURCE = {".git", "build", "target", "__pycache__", ".mypy_cache", ".ruff_cache"}
TYPED_PYTHON = tuple(f"tools/testing/{name}" for name in ("bench", "suite", "vm", "xfstests"))
SOURCE_SUFFIXES = {".rs", ".c", ".h", ".py", ".sh", ".rst", ".8"}
SOURCE_NAMES = {"Kbuild", "Kconfig", "Makefile"}

Complaints = Iterator[str]


def all_files() -> list[Path]:
    found = []
    for directory, subdirectories, names in os.walk("."):
        subdirectories[:] = set(subdirectories) - NOT_SOURCE
        found += [Path(directory, name) for name in names]
    return sorted(path for path in found if path.is_file())


def files(pattern: str) -> list[Path]:
    return [path for path in all_files() if path.match(pattern)]


def head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.readline(200) + file.readline(200)


def run(*command: str | Path) -> Complaints:
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
    if result.returncode:
        yield result.stdout.decode(errors="replace") or f"{command[0]} failed"


def rustfmt() -> Complaints:
    yield from run("rustfmt", "--check", *files("*.rs"))


def clippy() -> Complaints:
    for lock in files("Cargo.lock"):
        workspace = ("--manifest-path", lock.with_suffix(".toml"), "--workspace", "--locked")
        yield from run("cargo", "clippy", "-q", *workspace, "--all-targets", "--", "-Dwarnings")


def clippy_module() -> Complaints:
    yield from run("make", "-s", "clippy-module")


def stack_depth() -> Complaints:
    yield from run("make", "-s", "clippy-module")
    command = ("objdump", "--disassemble", "--reloc", "build/clippy/fs/udfrs/udfrs.o")
    yield from stack.too_deep(subprocess.check_output(command, text=True))


def unsafe() -> Complaints:
    for path in files("*.rs"):
        yield from rust_rules.misplaced_unsafe(path, path.read_text())


def bindings() -> Complaints:
    for path in files("*.rs"):
        yield from rust_rules.numbered_bindings(path, path.read_text())


def layers() -> Complaints:
    sources = {path: path.read_text() for path in files("*.rs")}
    for path, source in sources.items():
        yield from rust_rules.wrong_way_imports(path, source)
    yield from rust_rules.scattered_methods(sources)


def shellcheck() -> Complaints:
    scripts = [p for p in all_files() if p.suffix == ".sh" or re.match(rb"#!.*sh\n", head(p))]
    yield from run("shellcheck", "--external-sources", *scripts)


def ruff() -> Complaints:
    yield from run("ruff", "check", "--quiet")
    yield from run("ruff", "format", "--diff", "--quiet", *files("*.py"))


def mypy() -> Complaints:
    for directory in TYPED_PYTHON:
        sources = [p for p in files(f"{directory}/*.py") if not p.name.startswith("test_")]
        # The benchmarks use the kselftests' harness, which is not checked itself.
        program = ["env", "MYPYPATH=tools/testing/selftests/filesystems/udfrs", "mypy", "--strict"]
        cache = ["--cache-dir", f"build/mypy/{directory}"]
        yield from run(*program, "--follow-imports=silent", *cache, *sources)


def spdx() -> Complaints:
    for path in all_files():
        start = head(path)
        source = path.suffix in SOURCE_SUFFIXES or path.name in SOURCE_NAMES or start[:2] == b"#!"
        if source and b"SPDX-License-Identifier: GPL-2.0" not in start:
            yield f"{path}: no SPDX line for GPL-2.0 in its first two lines"


def manual() -> Complaints:
    strict = ("--quiet", "--fail-on-warning", "--fresh-env", "--isolated", "--builder", "dummy")
    yield from run("sphinx-build", *strict, "Documentation/filesystems/udfrs", "build/sphinx")


def manual_pages() -> Complaints:
    for page in files("*.8"):
        yield from run("mandoc", "-Tlint", "-Wwarning", page)


def conformance() -> Complaints:
    kselftests = [sys.executable, "tools/testing/selftests/filesystems/udfrs/run.py", "--list"]
    tests = subprocess.check_output(kselftests, text=True).splitlines()
    for crate in files("Cargo.toml"):
        tests += conformance_page.native_tests(crate.parent / "tests")
    page = Path("Documentation/filesystems/udfrs/conformance.rst").read_text()
    checklist = Path("../shared/conformance.md")
    rows = checklist.read_text() if checklist.exists() else ""
    yield from conformance_page.gaps(page, tests, rows)


LINTERS: list[Callable[[], Complaints]] = [
    *(rustfmt, clippy, clippy_module, stack_depth, unsafe, bindings, layers),
    *(shellcheck, ruff, mypy, spdx, manual, manual_pages, conformance),
]


def main(names: list[str]) -> int:
    os.chdir(CHECKOUT)
    known = {linter.__name__: linter for linter in LINTERS}
    if not known.keys() >= set(names):
        sys.exit(f"the linters are: {' '.join(known)}")
    names = names or list(known)
    failed = False
    print(f"KTAP version 1\n1..{len(names)}", flush=True)
    for number, name in enumerate(names, 1):
        complaints = list(known[name]())
        for line in "\n".join(complaints).splitlines():
            print(f"# {line}")
        print(f"{'not ok' if complaints else 'ok'} {number} lint.{name}", flush=True)
        failed |= bool(complaints)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
