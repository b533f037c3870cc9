# SPDX-License-Identifier: GPL-2.0
"""mount(8) takes an image, says why it mounts read-only, and behaves as without a helper."""

import contextlib
import os
import pathlib

from harness.checks import Skip, equal, eventually
from harness.programs import load_module, run
from harness.runner import test
from harness.trees import read

FSTAB = pathlib.Path("/etc/fstab")
NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}


@contextlib.contextmanager
def mount_point(t):
    t.beyond_udf()
    if not os.path.exists("/sbin/mount.udfrs"):
        raise Skip("mount.udfrs is not in /sbin")
    load_module("loop")
    target = t.scratch / "mount point"
    target.mkdir()
    try:
        yield target
    finally:
        if os.path.ismount(target):
            run("umount", target)


@contextlib.contextmanager
def fstab(target, *lines):
    before = FSTAB.read_bytes()
    target = str(target).replace(" ", r"\040")
    FSTAB.write_text("".join(f"{source} {target} udfrs {options}\n" for source, options in lines))
    try:
        yield
    finally:
        FSTAB.write_bytes(before)


def options_of(target):
    """Those of the mount and of its superblock."""
    wanted = str(target).replace(" ", r"\040")
    lines = map(str.split, read("/proc/self/mountinfo").decode().splitlines())
    (fields,) = (fields for fields in lines if fields[4] == wanted)
    return {*fields[5].split(","), *fields[-1].split(",")}


def is_detached(image):
    names = pathlib.Path("/sys/block").glob("loop*/loop/backing_file")
    with contextlib.suppress(OSError):
        return all(name.read_text() != f"{image}\n" for name in names)


@test
def an_image(t):
    disk = t.mkfs("")
    with mount_point(t) as target:
        equal(run("mount", "-t", "udfrs", "-o", "nodev,uid=7", disk.path, target), "")
        assert {"rw", "nodev", "uid=7"} <= options_of(target), options_of(target)
        (target / "file").write_bytes(b"data")
        run("mount", "-o", "remount,ro", target)
        assert {"ro", "nodev", "uid=7"} <= options_of(target), options_of(target)
        run("mount", "-o", "remount,rw", disk.path, target)
        (target / "later").touch()
        run("umount", disk.path)
        eventually(lambda: is_detached(disk.path), "the loop device goes")
        run("mount", "-rt", "udfrs", disk.path.name, target.name, cwd=t.scratch)
        assert "ro" in options_of(target)
        equal(read(target / "file"), b"data")
    t.fsck(disk)


@test
def a_refusal_has_its_cause_and_status(t):
    image = t.path()
    image.write_bytes(bytes(1 << 20))
    with mount_point(t) as target:
        assert "no UDF" in run("mount", "-t", "udfrs", image, target, status=(32,))
        eventually(lambda: is_detached(image), "the loop device goes")
        run("mount", "-t", "udfrs", "-o", "nofail", t.path(), target)
        run("mount", "--fake", "-t", "udfrs", t.mkfs("").path, target)
        assert not os.path.ismount(target)


@test
def the_reason_for_read_only(t):
    image = t.mkfs("-m bdr").path
    with mount_point(t) as target:
        assert '"record"' in run("mount", "-wt", "udfrs", image, target, status=(32,))
        assert any('"record"' in line for line in t.driver_log()), t.driver_log()
        assert '"record"' in run("mount", "-t", "udfrs", image, target)
        assert "ro" in options_of(target)


@test
def lines_of_fstab(t):
    first, second = (t.mkfs(f"--uid {uid}") for uid in (1, 2))
    # The guest's root has no set-user-ID programs.
    run("chmod", "u+s", "/usr/bin/mount", "/usr/bin/umount")
    with mount_point(t) as target:
        with fstab(target, (first.path, "user,exec")):
            for _ in "once", "and only once":
                run("mount", "-a")
            assert "nosuid" in options_of(target) and "noexec" not in options_of(target)
            run("umount", target)
            assert '"loop"' in run("mount", target, status=(32,), **NOBODY)

        with fstab(target, (second.node, "user"), (first.path, "user,loop")):
            for name, owner in (target, 2), (first.path, 1):
                run("mount", "-r", name, **NOBODY)
                equal(target.stat().st_uid, owner)
                assert {"ro", "nosuid", "nodev", "noexec"} <= options_of(target)
                # For a user, umount(8) knows an image only on the first line of its mount point.
                run("umount", name)

        with fstab(target, (first.path, "user,loop")):
            run("mount", target, **NOBODY)
            assert "rw" in options_of(target)
            run("umount", target, **NOBODY)
            eventually(lambda: is_detached(first.path), "the loop device goes")
            run("mount", "-t", "udfrs", second.node, target, status=(32,), **NOBODY)
