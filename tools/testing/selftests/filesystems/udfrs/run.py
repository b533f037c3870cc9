#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Tests udfrs through system calls, on loop devices that it makes. Run it as root in a guest."""

import argparse
import importlib
import os
import pathlib
import pkgutil
import sys

from harness import fixtures, runner, settings

GROUPS = ("read", "write", "utilities", "recorder", "fuse", "faults")
FAULT_INJECTION = "/sys/kernel/debug/failslab"
KSFT_SKIP = 4


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a group, file, test or glob: read.corpus")
    add("--list", action="store_true", help="print the names of the tests")
    add("--soak", action="store_true", help="run every combination, and longer random tests")
    add("--seed", type=int, default=settings.seed, help="seed of the random tests")
    add(
        "--driver",
        choices=("udfrs", "udf"),
        default=settings.driver,
        help="the driver under test; udf serves to check the tests themselves",
    )
    add(
        "--prepare",
        type=pathlib.Path,
        metavar="DIR",
        help="only make images in DIR, which needs no root; DIR/cdrom/*.iso are for CD drives",
    )
    add("--fixtures", type=pathlib.Path, metavar="DIR", help="use the images of --prepare")
    return parser.parse_args()


def import_tests(names):
    """Imports only the files that `names` can match, since imports are slow under emulation."""
    starts = [name.partition("*")[0] for name in names or ["*"]]
    asked = any(start.startswith("faults") for start in starts)
    settings.all_faults = asked or os.path.exists(FAULT_INJECTION)
    for group in GROUPS:
        for module in pkgutil.iter_modules([str(pathlib.Path(__file__).parent / group)]):
            name = f"{group}.{module.name}"
            if any(name.startswith(start) or start.startswith(name) for start in starts):
                importlib.import_module(name)


def main():
    arguments = parse_arguments()
    settings.driver, settings.soak, settings.seed = arguments.driver, arguments.soak, arguments.seed
    settings.fixtures = arguments.prepare or arguments.fixtures
    sys.stdout.reconfigure(errors="backslashreplace")
    os.umask(0o022)
    import_tests(arguments.names)
    if arguments.prepare:
        fixtures.prepare_all()
        return 0
    tests = runner.select(arguments.names)
    if arguments.list:
        print("\n".join(test.name for test in tests))
        return 0
    if os.geteuid() != 0:
        print("KTAP version 1\n1..0 # SKIP the tests need root")
        return KSFT_SKIP
    return runner.run_all(tests)


if __name__ == "__main__":
    sys.exit(main())
