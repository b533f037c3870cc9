# SPDX-License-Identifier: GPL-2.0
"""How a mount through FUSE begins and ends."""

import errno
import fcntl
import mmap
import os
import random
import shutil
import signal
import subprocess

from harness.checks import equal, eventually, fails
from harness.kinds import FAULT_KINDS
from harness.mounts import Mount
from harness.programs import load_module, locate, run
from harness.promises import Workload
from harness.runner import cases, test
from harness.syscalls import as_user, opened
from harness.trees import noise, read

NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}
CDROMEJECT = 0x5309
DATA = noise(300_001)


def holds(t, disk, name="file", data=DATA):
    t.fsck(disk)
    with t.mount(disk, "ro", "udf") as mount:
        equal(read(mount / name), data)


@test
def an_ordinary_user_changes_an_image(t):
    t.use_fuse()
    load_module("fuse")
    home = t.directory()
    os.chown(home, 65534, 65534)
    # The guest has neither udev's mode for the device nor a setuid program.
    os.chmod("/dev/fuse", 0o666)
    os.chmod(shutil.copy(locate("fusermount3"), t.scratch), 0o4755)
    (home / "data").write_bytes(DATA)
    script = f"""PATH={t.scratch}:$PATH; mkdir mnt; mkfs.udfrs -q -r 2.60 disk.img 8192
        udfrs-fuse disk.img mnt; cp data mnt/file; fusermount3 -u mnt; cp disk.img copy.img"""
    run("sh", "-ec", script, cwd=home, **NOBODY)
    holds(t, t.disk(lambda path: shutil.copyfile(home / "copy.img", path)))


@test
def whoever_opens_the_image_gets_all_changes(t):
    t.use_fuse()
    disk = t.mkfs("")
    mount = t.mount(disk, "rw")
    (mount / "early").write_bytes(DATA)
    holds(t, t.copy(disk), "early")
    (mount / "file").write_bytes(DATA)
    # The server hears of the unmount only after the copy has begun.
    mount.server.send_signal(signal.SIGSTOP)
    Mount.unmount(mount)
    with subprocess.Popen(["cp", disk.path, copy := t.path()]) as copying:
        try:
            eventually(lambda: "BREAKING" in read("/proc/locks").decode(), "cp waits")
            equal(copying.poll(), None)
        finally:
            mount.server.send_signal(signal.SIGCONT)
    equal(mount.server.wait(), 0)
    equal(read(copy), read(disk.path))
    holds(t, disk)


@test
def a_device_is_safe_to_unplug_after_umount(t):
    t.use_fuse()
    disk = t.mkfs("")
    mount = t.mount(disk.node, "rw")
    (mount / "file").write_bytes(DATA)
    Mount.unmount(mount)
    mount.server.kill()
    mount.server.wait()
    holds(t, t.copy(disk))


@test
def a_disc_can_be_ejected_after_umount(t):
    t.use_fuse()
    drive, mount = FAULT_KINDS["bd-r"].fresh(t, 2048, 0)
    (mount / "file").write_bytes(DATA)
    Mount.unmount(mount)
    with opened(drive.node, os.O_RDONLY | os.O_NONBLOCK) as fd:
        fcntl.ioctl(fd, CDROMEJECT)
    equal(mount.server.wait(), 0)
    drive.reinsert()
    equal(read(t.mount(drive, "ro", "udf") / "file"), DATA)


@cases(["image", "device"])
def nothing_else_writes_meanwhile(t, kind):
    t.use_fuse()
    disk = t.mkfs("")
    source = disk.node if kind == "device" else str(disk.path)
    with t.mount(source, "rw"):
        for command in ("mkfs.udfrs", "--force", source), ("udfrs-fuse", source, t.directory()):
            assert "in use" in run(*command, status=(1,))
        if kind == "device":
            with fails(errno.EBUSY):
                t.mount(disk, "rw", "udfrs")
        else:
            assert "in use" in run("mount.udfrs", source, t.directory(), status=(32,))
    t.fsck(disk)


@cases(["image", "device"])
def sigterm_commits_and_unmounts(t, kind):
    t.use_fuse()
    disk = t.mkfs("")
    mount = t.mount(disk.node if kind == "device" else disk, "rw")
    (mount / "file").write_bytes(bytes(len(DATA)))
    (mount / "unnamed").write_bytes(DATA)
    with opened(mount / "unnamed"), opened(mount / "file", os.O_RDWR) as fd:
        os.unlink(mount / "unnamed")
        with mmap.mmap(fd, len(DATA)) as mapping:
            mapping[:] = DATA
            mount.server.terminate()
            equal(mount.server.wait(), 0)
    mount.mounted = os.path.ismount(mount)
    assert not mount.mounted
    holds(t, disk)


@cases({name: FAULT_KINDS[name] for name in ("2.60-duplicate", "sparable", "vat-image")})
def a_killed_server_is_a_power_cut(t, kind):
    t.use_fuse()
    disk, mount = kind.fresh(t, 2048, 32 << 20)
    workload = Workload(mount, random.Random(1), not kind.write_once)
    for step in workload.shuffled(2):
        step()
    workload.scribble()
    mount.kill()
    workload.root = kind.mount(t, disk).path
    workload.verify()


@test
def changes_are_committed_unasked(t):
    t.use_fuse()
    disk = t.mkfs("")
    # Copies of what is behind a device do not hasten its commit.
    (t.mount(disk.node, "rw") / "file").write_bytes(DATA)

    def is_there():
        report = run("fsck.udfrs", "-n", t.pulled(disk).path, status=(0, 4))
        return ": clean, 1 file" in report

    eventually(is_there, "a clean volume with the file")
    holds(t, t.copy(disk))


@test
def a_write_once_volume_needs_record(t):
    t.use_fuse()
    load_module("fuse")
    disk, target = t.mkfs("-m dvdr"), t.directory()
    before = read(disk.path)
    assert '"record"' in run("udfrs-fuse", "-w", disk.path, target, status=(1,))
    assert "mounted read-only" in run("udfrs-fuse", disk.path, target)
    try:
        with fails(errno.EROFS):
            os.mkdir(target / "new")
        run("udfrs-fuse", disk.path, again := t.directory())
        run("umount", again)
    finally:
        run("umount", target)
    equal(read(disk.path), before)


@test
def nobody_makes_a_set_id_file_of_a_forced_owner(t):
    t.use_fuse()
    mount = t.mount(t.mkfs("--mode 0777"), "rw,uid=0,gid=0")
    with as_user(1234):
        os.mknod(mount / "file", 0o6755)
    equal(oct(os.stat(mount / "file").st_mode), oct(0o100755))


@test
def a_volume_in_a_partition(t):
    t.use_fuse()
    inner = read(t.mkfs("").path)
    disk = t.disk(lambda path: path.write_bytes(bytes(1 << 20) + inner))
    run("sfdisk", "-q", disk.path, input="2048,,7")
    with t.mount(str(disk.path), "rw") as mount:
        (mount / "file").write_bytes(DATA)
    holds(t, t.disk(lambda path: path.write_bytes(read(disk.path)[1 << 20 :])))


@test
def refusals_name_their_cause(t):
    t.use_fuse()
    load_module("fuse")
    disk, target = t.mkfs(""), t.directory()
    for options, cause in {
        "nonsense": 'unknown option "nonsense"',
        "bs=3000": "bs must be 512, 1024, 2048 or 4096",
        "uid=me": "uid must be a user ID",
        "umask=9z": "umask must be a number",
        "unhide=1": "unhide takes no value",
        "iocharset=nonsense": "iocharset nonsense not found",
    }.items():
        assert cause in run("udfrs-fuse", disk.path, target, "-o", options, status=(1,)), cause
    without_fuse = f"mount -t tmpfs none /dev && udfrs-fuse {disk.path} {target}"
    output = run("unshare", "-m", "sh", "-c", without_fuse, status=(1,))
    assert "/dev/fuse" in output and "udfrsctl" in output, output
