# SPDX-License-Identifier: GPL-2.0
"""Shows that the summing and the home-made linters can fail."""

import unittest
from pathlib import Path

import rust_rules
import stack
import tally


class Stack(unittest.TestCase):
    OUTER = "00 <outer>:\n sub $0x1000,%rsp\n"
    INNER = "40 <inner>:\n push %rbp\n sub $0x1000,%rsp\n"

    def test_frames_add_up_along_calls(self):
        for call in " call 40 <inner>\n", " call 9 <outer+0x9>\n 5: R_X86_64_PLT32 inner-0x4\n":
            self.assertIn("8216 bytes", next(stack.too_deep(self.OUTER + call + self.INNER)))

    def test_unrelated_frames_do_not(self):
        self.assertEqual(list(stack.too_deep(self.OUTER + self.INNER)), [])


class Counting(unittest.TestCase):
    def test_ktap(self):
        output = "1..3\nok 1 a\n# ok 9 quoted\nnot ok 2 b\nok 3 c # SKIP no disc\n"
        self.assertEqual(tally.of_ktap(output), tally.Tally(1, 1, ["b"]))

    def test_truncated_ktap_fails(self):
        self.assertEqual(str(tally.of_ktap("1..3\nok 1 a\n")), "1 passed, 1 failed, 0 skipped")

    def test_cargo(self):
        output = (
            "test result: ok. 2 passed; 0 failed; 1 ignored; 0 measured\n"
            "test a::b ... FAILED\n"
            "test result: FAILED. 3 passed; 1 failed; 0 ignored; 0 measured\n"
        )
        self.assertEqual(tally.of_cargo(output), tally.Tally(5, 1, ["a::b"]))

    def test_crash_after_passes_fails(self):
        self.assertTrue(tally.with_status(tally.Tally(passed=9), "suite", 125).failures)

    def test_silence_fails(self):
        self.assertTrue(tally.with_status(tally.of_ktap(""), "suite", 0).failures)


class RustRules(unittest.TestCase):
    def test_unsafe(self):
        source = '// unsafe\n#![forbid(unsafe_code)] f(\'"\', "unsafe");\nunsafe { g() }\n'
        (complaint,) = rust_rules.misplaced_unsafe(Path("fs/udfrs/ops/a.rs"), source)
        self.assertIn("a.rs:3:", complaint)
        self.assertFalse(list(rust_rules.misplaced_unsafe(Path("fs/udfrs/kernel_fs/a.rs"), source)))

    def test_imports(self):
        for source, count in {
            "use crate::volume::A;": 1,
            "use crate::{\n format::{ops, volume::A},\n ops,\n volume::B,\n};": 2,
            "super::super::volume::f()": 1,
            "use super::volume; use crate::format::volume; f(crate::A, ops)": 0,
        }.items():
            found = list(rust_rules.wrong_way_imports(Path("fs/udfrs/media/a.rs"), source))
            self.assertEqual(len(found), count, source)
