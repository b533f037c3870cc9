# SPDX-License-Identifier: GPL-2.0
"""The module parameter that makes udfrs serve the type udf."""

import contextlib
import errno
import os

from harness.checks import equal, fails
from harness.programs import run
from harness.runner import test
from harness.samples import small_tree
from harness.trees import read


@contextlib.contextmanager
def reloaded(*parameters, beside_udf=False):
    run("modprobe", "udf")
    run("rmmod", "udfrs", *([] if beside_udf else ["udf"]))
    try:
        run("modprobe", "udfrs", *parameters)
        yield
    finally:
        run("rmmod", "udfrs")
        run("modprobe", "udfrs")


def is_ours(disk):
    return os.path.isdir(f"/sys/fs/udfrs/{os.path.basename(disk.node)}")


@test
def serves_the_type_until_it_is_unloaded(t):
    t.beyond_udf()
    disk, target = t.craft(small_tree()), t.directory()
    with reloaded("as_udf=1"):
        run("mount", disk.node, target)
        try:
            equal(run("findmnt", "-no", "FSTYPE", target), "udf\n")
            assert is_ours(disk)
            (target / "new").write_bytes(b"new")
            run("rmmod", "udfrs", status=(1,))
            # Each type has its own superblocks, and two must never share a device.
            for options in "rw", "ro":
                with fails(errno.EBUSY):
                    t.mount(disk, options)
        finally:
            run("umount", target)
        with t.mount(disk) as mount:
            equal(read(mount / "new"), b"new")
    mount = t.mount(disk, driver="udf")
    equal((is_ours(disk), read(mount / "new")), (False, b"new"))


@test
def says_when_the_type_is_taken(t):
    t.beyond_udf()
    disk = t.craft(small_tree())
    with reloaded("as_udf=1", beside_udf=True):
        assert any("another driver has the type udf" in line for line in t.driver_log())
        for driver in "udf", "udfrs":
            with t.mount(disk, driver=driver):
                equal(is_ours(disk), driver == "udfrs", driver)
