# SPDX-License-Identifier: GPL-2.0
"""Runs test suites one after another, and sums their results. This is "make test"."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import tally
from tally import Tally

TOOLCHAIN = "tools/testing/vm/toolchain"
KSELFTESTS = "tools/testing/selftests/filesystems/udfrs/run.py"
FIXTURES = Path("build/fixtures")
HOUR = 3600
GIB = 1 << 30
# The tests keep their images in /tmp and their models in memory, which a small guest lacks.
SCRATCH_ON_DISKS = """mkfs.ext4 -qF /dev/vda && mount /dev/vda /tmp && chmod 1777 /tmp &&
    mkswap -q /dev/vdb && swapon /dev/vdb && exec "$@"
"""


def run(suite: str, count: Callable[[str], Tally], *command: str) -> Tally:
    """Run `command`, showing its output as it comes, and count the results in it."""
    lines = []
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        for line in process.stdout or ():
            sys.stdout.buffer.write(line)
            sys.stdout.buffer.flush()
            lines.append(line.decode(errors="replace"))
    return tally.with_status(count("".join(lines)), suite, process.returncode)


def lint(options: argparse.Namespace) -> Tally:
    return run("lint", tally.of_ktap, TOOLCHAIN, "tools/testing/suite/lint.py", *options.names)


def native(options: argparse.Namespace) -> Tally:
    soak = ["UDFRS_SOAK=1"] if options.soak else []
    cargo = ["cargo", "test", "--workspace", "--locked", "--no-fail-fast", "--", *options.names]
    return run("cargo test", tally.of_cargo, TOOLCHAIN, "env", *soak, *cargo)


def harness(_options: argparse.Namespace) -> Tally:
    """The tests of the VM runner and of this program."""
    total = Tally()
    for directory in ("tools/testing/suite", "tools/testing/vm"):
        unittest = [sys.executable, "-m", "unittest", "discover", "-v", "-s", directory]
        total.add(run(directory, tally.of_unittest, *unittest))
    return total


def blank_disks(directory: Path, *sizes: int) -> list[str]:
    """Make sparse images, and return the options that attach them."""
    options = []
    for number, size in enumerate(sizes):
        image = directory / f"{number}.img"
        image.touch()
        os.truncate(image, size)
        options += ["--disk", str(image)]
    return options


def kselftests(options: argparse.Namespace) -> Tally:
    selection = [*(["--soak"] if options.soak else []), *options.names]
    selection += ["--driver", options.driver]
    kernel = subprocess.check_output(["tools/testing/vm/cached", "kernel"], text=True).strip()
    print("Linux", Path(kernel, "version").read_text().strip(), flush=True)
    FIXTURES.mkdir(parents=True, exist_ok=True)
    if subprocess.call([TOOLCHAIN, KSELFTESTS, "--prepare", str(FIXTURES), *selection]):
        return Tally(failures=["making the kselftests' images"])
    timeout = HOUR * (12 if options.soak else 1) * (4 if options.debug else 1)
    machine = ["--share", str(FIXTURES), "--timeout", str(timeout)]
    machine += ["--console", "build/console.log"]
    if options.debug:
        machine += ["--debug", "--memory", "4096"]
    for disc in sorted(FIXTURES.glob("cdrom/*.iso")):
        machine += ["--cdrom", str(disc)]
    guest = [KSELFTESTS, "--fixtures", "/share", *selection]
    with tempfile.TemporaryDirectory(dir="build") as scratch:
        if options.small:
            machine += ["--memory", "256", *blank_disks(Path(scratch), 16 * GIB, GIB)]
            guest = ["sh", "-c", SCRATCH_ON_DISKS, "sh", *guest]
        command = ["tools/testing/vm/run", *machine, "--", *guest]
        return run("the kselftests' guest", tally.of_ktap, *command)


def main() -> int:
    suites = {suite.__name__: suite for suite in (lint, native, harness, kselftests)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=suites)
    parser.add_argument("--soak", action="store_true", help="run the long forms of the tests")
    parser.add_argument("--debug", action="store_true", help="boot the debug kernel")
    parser.add_argument("--small", action="store_true", help="give the guest only 256 MiB")
    parser.add_argument("--driver", default="udfrs", help="the driver that the kselftests test")
    parser.add_argument("--names", nargs="*", default=[], help="run only these tests")
    options = parser.parse_args()
    os.chdir(Path(__file__).resolve().parents[3])
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"

    total, summary = Tally(), []
    for name in options.suites:
        print(f"== {name}", flush=True)
        start = time.monotonic()
        result = suites[name](options)
        summary.append(f"{name} ({time.monotonic() - start:.0f} s): {result}")
        total.add(result)
    print("== summary", *summary, *(f"FAILED: {name}" for name in total.failures), total, sep="\n")
    return int(bool(total.failures))


if __name__ == "__main__":
    sys.exit(main())
