#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Runs the generic quick tests of a built copy of xfstests in the virtual machine.

A run takes up where the last one stopped. It ends with the counts of both drivers, and fails if
udfrs fails a test, or does not run one that udf passes.
"""

import argparse
import collections
import os
import re
import select
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[2]
DRIVERS = ("udfrs", "udf")
NEEDED = ("check", "common", "ltp", "randomize.awk", "src", "tests/generic", "tools")
DISKS = ("test", "scratch", "log")
DISK_SIZE = 12 << 30
MACHINE_FAILED = 125

# "check" prints a test's name when it starts it, and "Ran:" after the last.
BOUNDARY = re.compile(r"^(generic/\d+(?= )|Ran:)", re.MULTILINE)


class Results:
    """One driver's verdicts. Each is a line of a file, and the last line for a test counts."""

    def __init__(self, directory: Path, driver: str) -> None:
        self.path = directory / f"{driver}.tsv"
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.verdicts = {test: verdict for test, verdict, _ in (li.split("\t") for li in lines)}

    def add(self, test: str, verdict: str, remark: str = "") -> None:
        self.verdicts[test] = verdict
        with self.path.open("a") as file:
            print(test, verdict, " ".join(remark.split()), sep="\t", file=file)

    def judge(self, test: str, output: str) -> None:
        """`output` is what "check" printed after the test's name."""
        first = output.partition("\n")[0]
        if "[not run]" in first:
            self.add(test, "not run", first.partition("[not run]")[2])
        else:
            passed = re.fullmatch(r" +(\d+s \.\.\. +)?\d+s", first)
            self.add(test, "passed" if passed else "failed", first)


def quick_tests(copy: Path) -> list[str]:
    rows = map(str.split, (copy / "tests/generic/group.list").read_text().splitlines())
    return [f"generic/{row[0]}" for row in rows if "quick" in row[1:] and row[0].isdigit()]


def excluded_tests(copy: Path, tests: list[str]) -> set[str]:
    lines = (HERE / "exclude").read_text().splitlines()
    rules = [rule for line in lines if (rule := line.partition("#")[0].strip())]
    requirement = re.compile(f"^({'|'.join(rules)})", re.MULTILINE)
    return {t for t in tests if t in rules or requirement.search((copy / "tests" / t).read_text())}


def pack(options: argparse.Namespace) -> None:
    """The guest gets its own copy, since programs start slowly from a share."""
    with tarfile.open(options.results / "copy.tar", "w") as archive:
        for name in NEEDED:
            archive.add(options.copy / name, f"xfstests/{name}")
        if options.programs:
            archive.add(options.programs / "usr", "usr")


def boot(options: argparse.Namespace, tests: list[str], scratch: Path) -> subprocess.Popen[bytes]:
    command = [str(CHECKOUT / "tools/testing/vm/run"), "--share", str(options.results)]
    command += ["--cpus", str(options.cpus), "--timeout", str(options.timeout * (len(tests) + 2))]
    command += ["--memory", "4096", *["--debug"] * options.debug, *["--kvm"] * options.kvm]
    for name in DISKS:
        with (scratch / name).open("wb") as disk:
            disk.truncate(DISK_SIZE)
        command += ["--disk", str(scratch / name)]
    command += ["--", str(HERE / "guest"), options.driver, *tests]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)


def follow(guest: subprocess.Popen[bytes], results: Results, timeout: int) -> int:
    """Records verdicts until the guest ends or a test overruns. Returns how many."""
    assert guest.stdout
    test, output, count, deadline = "", "", 0, None
    while True:
        left = None if deadline is None else max(0, deadline - time.monotonic())
        if not select.select([guest.stdout], [], [], left)[0]:
            print(f"[stopped after {timeout} s]", flush=True)
            results.add(test, "timed out", f"{timeout}s")
            return count + 1
        text = os.read(guest.stdout.fileno(), 65536).decode(errors="replace")
        if not text:
            break
        print(text, end="", flush=True)
        output += text
        while found := BOUNDARY.search(output):
            if test:
                results.judge(test, output[: found.start()])
                count += 1
            test, output = "" if found[1] == "Ran:" else found[1], output[found.end() :]
            deadline = time.monotonic() + timeout if test else None
    if test:
        results.add(test, "failed", "the guest stopped")
    elif guest.wait() == MACHINE_FAILED:
        sys.exit("the machine failed outside any test")
    return count + bool(test)


def run(options: argparse.Namespace, tests: list[str]) -> None:
    results = Results(options.results, options.driver)
    if tests:
        pack(options)
    while tests:
        with tempfile.TemporaryDirectory(prefix="udfrs-xfstests-") as scratch:
            with boot(options, tests, Path(scratch)) as guest:
                try:
                    count = follow(guest, results, options.timeout)
                finally:
                    guest.terminate()
        if not count:
            sys.exit("xfstests did not start")
        tests = tests[count:]


def report(directory: Path, tests: list[str], excluded: set[str]) -> bool:
    """Prints the counts, and returns whether udfrs did as well as it has to."""
    verdicts = {driver: Results(directory, driver).verdicts for driver in DRIVERS}
    for driver, known in verdicts.items():
        counts = collections.Counter(
            "excluded" if test in excluded else known.get(test, "not tried") for test in tests
        )
        print(f"{driver}:", ", ".join(f"{count} {name}" for name, count in counts.most_common()))
    good = True
    for test in tests:
        ours, theirs = (verdicts[driver].get(test, "not tried") for driver in DRIVERS)
        bad = ours in ("failed", "timed out") or (ours, theirs) == ("not run", "passed")
        if bad and test not in excluded:
            print(f"{test}: udfrs {ours}, udf {theirs}")
            good = False
    return good


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("copy", type=Path, metavar="COPY", help="the top directory of xfstests, after make")
    add("tests", nargs="*", metavar="NUMBER", help="run these, even if excluded or run before")
    add("--driver", choices=DRIVERS, default="udfrs")
    add("--results", type=Path, metavar="DIR", default=CHECKOUT / "build/xfstests")
    add("--programs", type=Path, metavar="DIR", help="add DIR/usr to the guest's /usr")
    add("--timeout", type=int, metavar="S", default=900, help="for each test (900)")
    add("--cpus", type=int, metavar="N", default=2, help="guest processors (2)")
    add("--debug", action="store_true", help="boot the debug kernel")
    add("--kvm", action="store_true", help="use KVM instead of software emulation")
    add("--report", action="store_true", help="only print the counts")
    options = parser.parse_intermixed_args()
    if not all((options.copy / name).exists() for name in ("ltp/fsx", "tests/generic/group.list")):
        parser.error(f"{options.copy} is not a built copy of xfstests")
    return options


def main() -> int:
    options = parse_arguments()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))
    options.results.mkdir(parents=True, exist_ok=True)
    quick = quick_tests(options.copy)
    named = list(dict.fromkeys(f"generic/{number:0>3}" for number in options.tests))
    if unknown := sorted(set(named) - set(quick)):
        sys.exit(f"not in the quick group: {' '.join(unknown)}")
    excluded = excluded_tests(options.copy, quick) - set(named)
    if not options.report:
        done = Results(options.results, options.driver).verdicts
        run(options, named or [t for t in quick if t not in excluded and t not in done])
    return int(not report(options.results, named or quick, excluded))


if __name__ == "__main__":
    sys.exit(main())
