# SPDX-License-Identifier: GPL-2.0
"""Assertions whose messages show the values."""

import contextlib
import errno
import time


class Skip(Exception):
    pass


def brief(value):
    text = repr(value)
    return text if len(text) <= 400 else f"{text[:400]}..."


def equal(got, wanted, what="value"):
    if got == wanted:
        return
    if isinstance(got, bytes | bytearray) and isinstance(wanted, bytes | bytearray):
        at = next((i for i, (a, b) in enumerate(zip(got, wanted, strict=False)) if a != b), None)
        if at is None:
            raise AssertionError(f"{what}: {len(got)} bytes, wanted {len(wanted)}")
        raise AssertionError(f"{what}: {got[at:][:16]} at byte {at}, wanted {wanted[at:][:16]}")
    if isinstance(got, set) and isinstance(wanted, set):
        raise AssertionError(f"{what}: extra {brief(got - wanted)}, missing {brief(wanted - got)}")
    raise AssertionError(f"{what}: {brief(got)}, wanted {brief(wanted)}")


@contextlib.contextmanager
def fails(*codes):
    wanted = " or ".join(errno.errorcode[code] for code in codes)
    try:
        yield
    except OSError as error:
        assert error.errno in codes, f"{errno.errorcode[error.errno]} ({error}), wanted {wanted}"
    else:
        raise AssertionError(f"succeeded, wanted {wanted}")


def eventually(condition, what, seconds=60):
    """Waits for what the kernel does in the background, with room for a loaded machine."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"{what}: not within {seconds} s"
        time.sleep(0.1)
