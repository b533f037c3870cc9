# SPDX-License-Identifier: GPL-2.0
"""Copies the crates that the tools need to DIRECTORY, and prints their part of debian/copyright."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

# Some crates have code of their own for the first two, and use the C library elsewhere.
MACHINES = ("x86_64", "aarch64", "s390x")
NOTICES = ("LICEN[CS]E*", "LICENSES/*", "COPYING*", "UNLICENSE")
# Debian has this text once, for all packages.
APACHE = "Apache-2.0"
APACHE_TEXT = f"On Debian systems, the text of {APACHE} is in\n/usr/share/common-licenses/{APACHE}."


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", "--quiet", "--locked", *arguments], text=True)


def needed() -> set[str]:
    targets = [f"--target={machine}-unknown-linux-gnu" for machine in MACHINES]
    tree = cargo("tree", "--package=udfrs", "--edges=normal,build", "--prefix=none", *targets)
    return {f"{name}-{version}" for name, version in re.findall(r"(?m)^(\S+) v(\S+)", tree)}


def trim(crate: Path, keep_source: bool) -> None:
    """Cargo insists on the manifest of every crate in Cargo.lock."""
    checksums = crate / ".cargo-checksum.json"
    checksums.write_text(json.dumps({**json.loads(checksums.read_text()), "files": {}}))
    for path in crate.iterdir():
        unused = path.name.startswith(".") or path.suffix == ".orig"
        if path not in (checksums, crate / "Cargo.toml") and (unused or not keep_source):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    if not keep_source:
        (crate / "src").mkdir()
        (crate / "src/lib.rs").touch()


def notices(crate: Path) -> Iterator[str]:
    for path in sorted(path for pattern in NOTICES for path in crate.glob(pattern)):
        text = path.read_text() if path.is_file() else ""
        if text and not re.search(r"Apache License\s+Version 2.0", text):
            yield text.strip("\n")


def paragraph(crate: Path) -> str:
    package = tomllib.loads((crate / "Cargo.toml").read_text())["package"]
    # The format has neither parentheses nor LLVM's exception, which only permits more.
    licence = package["license"].replace("/", " OR ").replace(" WITH LLVM-exception", "")
    licence = licence.replace(") AND", ", AND").replace("(", "").replace(")", "")
    licence = licence.replace(" OR ", " or ").replace(" AND ", " and ")
    text = "\n\n".join([*notices(crate), *([APACHE_TEXT] if APACHE in licence else [])])
    if not text:
        sys.exit(f"udfrs: the crate {crate.name} lacks the text of its licence, {licence}")
    holders = package.get("authors") or [f"The authors of {package['name']}"]
    lines = [f"Files: vendor/{crate.name}/*", "Copyright:", *(f" {name}" for name in holders)]
    lines += [f"License: {licence}", *(f" {line.rstrip() or '.'}" for line in text.splitlines())]
    return "\n".join(lines)


def main(directory: Path) -> None:
    cargo("vendor", "--versioned-dirs", str(directory))
    wanted = needed()
    for crate in sorted(directory.iterdir()):
        trim(crate, keep_source=crate.name in wanted)
        if crate.name in wanted:
            print(f"\n{paragraph(crate)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
