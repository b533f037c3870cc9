# SPDX-License-Identifier: GPL-2.0
"""The fuzzer's damaged volumes, through the module. "make fuzz-vm" gives it many more."""

import pathlib
import re

from harness import settings
from harness.programs import load_module, locate, run
from harness.runner import test

BUILT = pathlib.Path(__file__).resolve().parents[6] / "build/cargo/release/udfrs-torment"


@test
def volumes_do_no_harm(t):
    """Any errno will do, but the kernel must neither warn nor hang, nor write unasked."""
    t.beyond_udf()
    load_module("loop")
    count = settings.scale(46, 2000)
    program = locate(BUILT.name) or str(BUILT)
    said = run(program, t.directory(), count, "--first", (settings.seed - 1) * count)
    summary = said.splitlines()[-1]
    t.note(summary)
    done, mounted, writable = map(int, re.findall(r"\d+", summary)[:3])
    assert done == count and done > mounted > writable > count // 4, summary
