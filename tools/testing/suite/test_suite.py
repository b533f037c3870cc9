# SPDX-License-Identifier: GPL-2.0
"""Shows that the summing and the home-made linters can fail."""

import itertools
import tempfile
import unittest
from pathlib import Path

import conformance_page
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


class Conformance(unittest.TestCase):
    PAGE = (
        "A-01 : 2.1\n  A rule.\n  ``read.a.b``,\n  ``read.a.b:case``,\n  ``m::f``\n\n"
        "A-02 : 2.2\n  Another. Does not apply: a reason.\n"
    )

    def gaps(self, page, checklist="| A-01 | R |\n| A-02 | W |\n"):
        return list(conformance_page.gaps(page, ["read.a.b:case", "m::f"], checklist))

    def test_a_whole_page_passes(self):
        self.assertEqual(self.gaps(self.PAGE), [])

    def test_each_gap_is_named(self):
        for old, new, complaint in (
            ("m::f", "m::g", "A-01: there is no test m::g"),
            ("m::f", "m", "A-01: there is no test m"),
            (":case", ":other", "A-01: there is no test read.a.b:other"),
            (" : 2.2", "", "A-02 names no section"),
            ("Does not apply: ", "", "A-02 has neither a test nor a reason why it does not apply"),
            ("A-02", "A-03", "A-02 is missing"),
        ):
            self.assertEqual(self.gaps(self.PAGE.replace(old, new)), [complaint])
        self.assertEqual(self.gaps(self.PAGE.replace("A-02", "A-01"), ""), ["A-01 is there twice"])
        self.assertEqual(self.gaps("", ""), ["the page has no rules"])

    def test_only_what_cargo_runs_counts(self):
        with tempfile.TemporaryDirectory() as top:
            for name, text in {
                "one.rs": "#[test]\nfn a() {}\nfn helper() {}\n#[test]\n#[ignore]\nfn off() {}",
                "two/main.rs": "mod m;",
                "two/m/mod.rs": "mod n;",
                "two/m/n.rs": "#[test]\nfn b() {}",
                "two/m/forgotten.rs": "#[test]\nfn c() {}",
            }.items():
                Path(top, name).parent.mkdir(exist_ok=True)
                Path(top, name).write_text(text)
            self.assertEqual(list(conformance_page.native_tests(Path(top))), ["a", "m::n::b"])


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

    def test_a_native_test_that_skips_itself_has_not_passed(self):
        output = (
            "\n# SKIP a::b: there is no corpus\ntest a::b ... ok\n"
            "test result: ok. 1 passed; 0 failed; 0 ignored; 0 measured\n"
        )
        self.assertEqual(tally.of_cargo(output), tally.Tally(0, 1, []))
        self.assertTrue(tally.with_status(tally.of_cargo(output), "suite", 0).failures)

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

    def test_numbered_bindings(self):
        for name in "a.__bindgen_anon_12.b", "qstr__bindgen_ty_1", "a._bitfield_1":
            source = f"// {name}\nf({name}, bindgen_1);"
            (complaint,) = rust_rules.numbered_bindings(Path("a.rs"), source)
            self.assertIn("a.rs:2:", complaint)

    def test_imports(self):
        for source, count in {
            "use crate::volume::A;": 1,
            "use crate::{\n format::{ops, volume::A},\n ops,\n volume::B,\n};": 2,
            "super::super::volume::f()": 1,
            "use super::volume; use crate::format::volume; f(crate::A, ops)": 0,
        }.items():
            found = list(rust_rules.wrong_way_imports(Path("fs/udfrs/media/a.rs"), source))
            self.assertEqual(len(found), count, source)

    def test_no_two_layers_may_import_each_other(self):
        def may(user, used):
            path = Path("fs/udfrs", user, "a.rs")
            return not list(rust_rules.wrong_way_imports(path, f"use crate::{used}::A;"))

        for one, other in itertools.combinations([*rust_rules.CORE, "ops"], 2):
            self.assertFalse(may(one, other) and may(other, one), (one, other))
        self.assertTrue(may("ops", "engine"))
        self.assertFalse(may("ops", "writer"))
        self.assertFalse(may("unheard_of", "format"))

    def test_methods_stay_in_the_layer_of_their_type(self):
        sources = {
            Path("fs/udfrs/volume/mod.rs"): "pub struct Volume<D>(D);",
            Path("fs/udfrs/volume/a.rs"): "impl<D: Device> Volume<D> {}",
            Path("fs/udfrs/dir/a.rs"): "impl Listed for Volume {}\nimpl<D> Volume<D> {}",
        }
        (complaint,) = rust_rules.scattered_methods(sources)
        self.assertIn("dir/a.rs:2:", complaint)
