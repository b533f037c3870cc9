# SPDX-License-Identifier: GPL-2.0
"""Tests which kernel the set-up takes, on made-up lists of trixie-backports."""

import os
import subprocess
import tempfile
import unittest
from pathlib import Path

from machine import CHECKOUT, VM_DIR

TESTED = subprocess.check_output(
    [CHECKOUT / "tools/packaging/check-kernel", "--tested"], text=True
).split()
NEWEST, OLDEST = TESTED[0], TESTED[-1]


def packages(*versions):
    names = ["linux-headers-amd64", "linux-source"]
    for version in versions:
        names += [f"linux-headers-{version}+deb13-{kind}" for kind in ("amd64", "rt-amd64")]
        names += ["linux-source-" + ".".join(version.split(".")[:2])]
    return names


def choose(names, *series):
    command = [VM_DIR / "choose-kernel", *series]
    result = subprocess.run(command, input="\n".join(names), text=True, capture_output=True)
    return result.stdout.removesuffix("+deb13-amd64\n") if not result.returncode else result.stderr


class KernelChoice(unittest.TestCase):
    def test_a_tested_series_comes_before_a_newer_one(self):
        others = packages(f"{OLDEST}.12", "19.1.2")
        newest = packages(f"{NEWEST}.10", NEWEST, f"{NEWEST}.9")
        self.assertEqual(choose(others + newest), f"{NEWEST}.10")
        self.assertEqual(choose(others), f"{OLDEST}.12")

    def test_the_newest_is_taken_when_the_tested_ones_have_gone(self):
        self.assertEqual(choose(packages("19.9.4", "19.10.1", "19.10", "19.1.30")), "19.10.1")

    def test_a_series_needs_both_headers_and_source(self):
        halves = [f"linux-source-{NEWEST}", f"linux-headers-{OLDEST}.1+deb13-amd64"]
        self.assertEqual(choose([*halves, "linux-source-19.2", *packages("19.1.2")]), "19.1.2")

    def test_a_series_that_is_asked_for_is_never_replaced(self):
        names = packages(f"{NEWEST}.1", "19.1.2", "19.10.3")
        self.assertEqual(choose(names, "19.1"), "19.1.2")
        self.assertIn("has no Linux 19.2; set UDFRS_MIRROR", choose(names, "19.2"))
        self.assertIn("has no Linux kernel", choose(packages()))

    def test_a_failed_build_is_blamed_on_an_untested_series_only(self):
        cache = self.enterContext(tempfile.TemporaryDirectory())
        environment = {**os.environ, "UDFRS_CACHE": cache, "UDFRS_KERNEL": ""}
        for series in (*TESTED, "19.1"):
            Path(cache, "linux-series").write_text(f"{series}\n")
            result = subprocess.run(
                [VM_DIR / "blame-kernel"], env=environment, text=True, capture_output=True
            )
            self.assertEqual(result.returncode, 1)
            blamed = f"does not build for Linux {series}" in result.stderr
            self.assertEqual(blamed, series not in TESTED)
