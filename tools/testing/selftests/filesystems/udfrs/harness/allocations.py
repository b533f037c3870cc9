# SPDX-License-Identifier: GPL-2.0
"""Makes slab and page allocations fail, wherever udfrs is on the stack."""

import contextlib
import errno
import functools
import pathlib
import random
from collections.abc import Iterator

from .checks import Skip
from .programs import run

POINTS = [pathlib.Path("/sys/kernel/debug", name) for name in ("failslab", "fail_page_alloc")]
FAIL_NTH = pathlib.Path("/proc/thread-self/fail-nth")


def configure(points: list[pathlib.Path], **values: int) -> None:
    for point in points:
        for name, value in values.items():
            (point / name.replace("_", "-")).write_text(str(value))


@functools.cache
def module_text() -> tuple[int, int]:
    symbols = run("grep", r" [tT] .*\[udfrs\]$", "/proc/kallsyms").splitlines()
    addresses = [int(line.split()[0], 16) for line in symbols]
    return min(addresses), max(addresses)


class Allocations:
    errors = refusals = (errno.ENOMEM,)

    def __init__(self) -> None:
        if not all((point / "require-start").exists() for point in POINTS):
            raise Skip("the kernel has no fault injection with a stack filter")
        self.count = 0
        start, end = module_text()
        configure(POINTS, require_start=start, require_end=end, stacktrace_depth=32)
        configure(POINTS, verbose=0, ignore_gfp_wait=0)
        configure(POINTS[1:], ignore_gfp_highmem=0, min_order=0)

    @contextlib.contextmanager
    def at_random(self, chance: random.Random) -> Iterator[None]:
        """In any task, but only a few times, since a commit waits until it gets its memory."""
        times = chance.choice((1, 1, 2, 8))
        configure(POINTS, times=times, probability=chance.choice((2, 5, 15, 40)))
        try:
            yield
        finally:
            configure(POINTS, probability=0)
            self.count += sum(times - int((point / "times").read_text()) for point in POINTS)

    @contextlib.contextmanager
    def only(self, nth: int) -> Iterator[None]:
        """Fails one allocation of this task, counting from 1."""
        FAIL_NTH.write_text(str(nth))
        try:
            yield
        finally:
            self.count += int(FAIL_NTH.read_text()) == 0
            FAIL_NTH.write_text("0")
