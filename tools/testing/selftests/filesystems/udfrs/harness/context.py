# SPDX-License-Identifier: GPL-2.0
"""What one test owns: its scratch directory, devices and mounts, and its kernel messages."""

import contextlib
import errno
import itertools
import os
import pathlib
import re
import shutil
import tempfile

from craft.nodes import expected
from craft.volume import Volume

from . import settings
from .checks import Skip, equal
from .devices import Disk, Mapped
from .fuse import FuseMount
from .mounts import MNT_DETACH, Mount, Refused
from .programs import locate, mkudffs, run
from .recorder import Disc, Drive
from .trees import COPIED, same_tree, snapshot

SPLAT = re.compile(r"WARNING:|BUG:|Oops|panicked|blocked for more than|Busy inodes")


class Context:
    def __init__(self):
        self.scratch = pathlib.Path(tempfile.mkdtemp(prefix="udfrs-"))
        self.scratch.chmod(0o755)
        self.numbers = itertools.count()
        self.disks, self.mapped_devices, self.mounts = [], [], []
        self.drives, self.discs = [], []
        self.notes, self.messages = [], []
        self.through_fuse = False
        self.kmsg = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
        os.lseek(self.kmsg, 0, os.SEEK_END)

    @property
    def udfrs(self):
        """False while the suite itself is being tried on the C driver."""
        return settings.driver == "udfrs"

    def beyond_udf(self):
        if not self.udfrs:
            raise Skip(f"{settings.driver} does not do this")

    def use_fuse(self):
        """Has each mount that names no driver go through udfrs-fuse."""
        self.beyond_udf()
        self.through_fuse = True

    def note(self, text):
        self.notes.append(text)

    def path(self):
        return self.scratch / str(next(self.numbers))

    def directory(self):
        path = self.path()
        path.mkdir()
        return path

    def disk(self, make, block_size=None):
        """`make(path)` writes the image."""
        disk = Disk(self.path(), block_size)
        self.disks.append(disk)
        make(disk.path)
        return disk

    def mkudffs(self, options="-b 2048", blocks=8192):
        medium = "" if "-m " in options else "-m hd"
        disk = self.disk(lambda path: mkudffs(path, f"{medium} {options}", blocks))
        disk.strict = bool(medium)
        return disk

    def mkfs(self, options, blocks=8192):
        size = [blocks] if blocks else []
        disk = self.disk(lambda path: run("mkfs.udfrs", *options.split(), path, *size))
        disk.strict = True
        return disk

    def craft(self, root, anchors=None, **layout):
        """Builds a tree or a `Volume` into a disk, which keeps the latter as `volume`."""
        volume = root if isinstance(root, Volume) else Volume(root, **layout)
        disk = self.disk(lambda path: volume.write(path, anchors), volume.block_size)
        disk.volume = volume
        return disk

    def disc(self, profile, sectors=32768, **recipe):
        """A disc for `drive`: blank, or as `Disc.create` describes. None is the real size."""
        self.discs.append(Disc(self.path()))
        return self.discs[-1].create(profile, sectors, **recipe)

    def drive(self, disc=None, model="writer", **settings):
        """An emulated drive that holds `disc`, or a new disc of the profile that it names."""
        drive = Drive.borrow(model, self)
        self.drives.append(drive)
        drive.configure(**settings)
        if disc:
            drive.insert(self.disc(disc) if isinstance(disc, str) else disc)
        return drive

    def mapped(self, disk, table=None):
        self.mapped_devices.append(Mapped(disk, table))
        return self.mapped_devices[-1]

    def mount(self, device, options="ro", driver=None):
        """Mounts a disk, a mapped device, a drive or a device node."""
        is_fuse, driver = self.through_fuse and not driver, driver or settings.driver
        # The tests of crafted disks count their writes, which takes a loop device.
        if is_fuse and isinstance(device, Disk) and not (device.loop or hasattr(device, "volume")):
            source = device.path
        else:
            source = device if isinstance(device, str) else device.node
        if self.through_fuse and driver == "udf" and isinstance(device, Drive):
            # Linux does not see a disc grow.
            device.reinsert()
        if is_fuse:
            mount = FuseMount(self.directory(), source, f"suid,dev,{options}")
        else:
            mount = Mount(self.directory(), driver, source, options)
        self.mounts.append(mount)
        if "ro" not in options.split(",") and source is not device:
            device.disk.written |= driver == "udfrs"
            device.disk.strict &= driver == "udfrs"
        return mount

    def refused(self, device, options, code):
        """Expects a mount to fail and, under udfrs, to say why. Returns what it said."""
        try:
            self.mount(device, options).unmount()
        except Refused as refusal:
            equal(errno.errorcode[refusal.errno], errno.errorcode[code], f"{options}: {refusal}")
            assert refusal.errors or not self.udfrs, f"{options}: the mount log gives no cause"
            return refusal.errors
        raise AssertionError(f"mounted with {options}, wanted {errno.errorcode[code]}")

    def snapshot(self, device, options="ro", driver=None, facts=None):
        with self.mount(device, options, driver) as mount:
            return snapshot(mount, facts)

    def shows_tree(self, device, options="ro", root=None):
        """Expects a crafted disk to show exactly the tree that it was built from, unchanged."""
        same_tree(self.snapshot(device, options), expected(root or device.disk.volume.root))
        equal(device.disk.sectors_changed(), 0, "sectors written")

    def fresh(self, options="-b 2048", blocks=8192, mount="rw"):
        """Returns a new volume and its read-write mount."""
        disk = self.mkudffs(options, blocks)
        return disk, self.mount(disk, mount)

    def persists(self, disk, mount, options="ro"):
        """Unmounts, and expects both drivers to show the tree that was there. Returns it."""
        tree = snapshot(mount, (*COPIED, "ctime", "ino"))
        mount.unmount()
        for driver in {settings.driver, "udf"}:
            # Under a metadata partition, udf numbers inodes in another way.
            ignore = () if driver == settings.driver else ("ino",)
            same_tree(self.snapshot(disk, options, driver), tree, ignore)
        return tree

    def copy(self, disk):
        """The medium as it is now: what pulling out a stick would leave."""
        return self.disk(lambda path: shutil.copyfile(disk.path, path), disk.block_size)

    def pulled(self, disk):
        """Copies a mounted volume, again if the driver wrote meanwhile."""
        while True:
            before = disk.sectors_changed()
            copy = self.copy(disk)
            if disk.sectors_changed() == before:
                return copy

    def fsck(self, disk):
        if self.udfrs:
            assert locate("fsck.udfrs"), "fsck.udfrs is not on the path"
            path = disk.export() if isinstance(disk, Disc) else disk.path
            run("fsck.udfrs", "-n", *["--strict"] * disk.strict, path)
        disk.written = False

    def kernel_log(self):
        """The messages since the test began."""
        while True:
            try:
                record = os.read(self.kmsg, 8192).decode(errors="replace")
            except BrokenPipeError:
                continue
            except BlockingIOError:
                return self.messages
            self.messages.append(record.partition(";")[2].split("\n")[0])

    def driver_log(self):
        served = [mount.lines() for mount in self.mounts if isinstance(mount, FuseMount)]
        lines = itertools.chain(self.kernel_log(), *served)
        return [line for line in lines if "udf" in line.lower()]

    def verify(self):
        """What must hold at the end of every test."""
        for mount in reversed(self.mounts):
            mount.unmount()
        for device in self.mapped_devices:
            device.remove()
        for drive in self.drives:
            equal(drive.refused(), [], "commands that the drive refused")
            drive.remove()
        for disk in [*self.disks, *self.discs]:
            if disk.written and not disk.damaged:
                self.fsck(disk)
        equal([line for line in self.kernel_log() if SPLAT.search(line)], [], "kernel warnings")

    def clean_up(self):
        with contextlib.ExitStack() as steps:
            steps.callback(os.close, self.kmsg)
            steps.callback(self.kernel_log)
            steps.callback(shutil.rmtree, self.scratch)
            for disk in self.disks:
                steps.callback(disk.detach)
            for device in self.mapped_devices:
                steps.callback(device.remove)
            for drive in self.drives:
                steps.callback(drive.give_back)
            for mount in self.mounts:
                steps.callback(mount.unmount, MNT_DETACH)
