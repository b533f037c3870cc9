# SPDX-License-Identifier: GPL-2.0
"""Checks that each rule on the conformance page has tests that exist, or a reason for none."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

RULE = r"[A-Z]+-\d\d"
ENTRY = re.compile(rf"^({RULE})\b(.*)\n((?:  .*\n)*)", re.MULTILINE)
NAMED_TEST = re.compile(r"^  ``([^`]+)``,?$", re.MULTILINE)
CHECKLIST_ROW = re.compile(rf"^\| ({RULE}) \|", re.MULTILINE)
RUST_TEST = re.compile(r"#\[test\]\s+fn (\w+)")
RUST_MODULE = re.compile(r"^(?:pub )?mod (\w+);", re.MULTILINE)


def tests_in_module(source: Path, directory: Path, prefix: str = "") -> Iterator[str]:
    """Follows the `mod` lines, as a file that none leads to is never run."""
    text = source.read_text()
    yield from (prefix + name for name in RUST_TEST.findall(text))
    for module in RUST_MODULE.findall(text):
        for child in directory / f"{module}.rs", directory / module / "mod.rs":
            if child.exists():
                yield from tests_in_module(child, directory / module, f"{prefix}{module}::")


def native_tests(directory: Path) -> Iterator[str]:
    """The names that cargo gives the tests in a crate's `tests` directory."""
    for root in *directory.glob("*.rs"), *directory.glob("*/main.rs"):
        yield from tests_in_module(root, root.parent)


def gaps(page: str, tests: Collection[str], checklist: str) -> Iterator[str]:
    """`tests` may have cases, after a single colon. The page may name one, or the whole test."""
    known = {*tests, *(re.sub(r"(?<!:):(?!:).*", "", test) for test in tests)}
    entries = ENTRY.findall(page)
    for rule, sections, body in entries:
        named = NAMED_TEST.findall(body)
        if not re.match(r" : \S", sections):
            yield f"{rule} names no section"
        if not named and "Does not apply: " not in body:
            yield f"{rule} has neither a test nor a reason why it does not apply"
        yield from (f"{rule}: there is no test {name}" for name in named if name not in known)
    counts = Counter(rule for rule, _, _ in entries)
    if not counts:
        yield "the page has no rules"
    yield from (f"{rule} is there twice" for rule, count in counts.items() if count > 1)
    rows = CHECKLIST_ROW.findall(checklist)
    yield from (f"{rule} is missing" for rule in rows if rule not in counts)
