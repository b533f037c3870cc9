# SPDX-License-Identifier: GPL-2.0
"""Mounts through the new mount API, so that a refusal comes with its explanation."""

import contextlib
import os

from .syscalls import AT_FDCWD, call

FSCONFIG_SET_FLAG, FSCONFIG_SET_STRING, FSCONFIG_CMD_CREATE, FSCONFIG_CMD_RECONFIGURE = 0, 1, 6, 7
MOUNT_ATTRIBUTES = {"ro": 0x1, "noatime": 0x10, "strictatime": 0x20}
MOVE_MOUNT_F_EMPTY_PATH = 4
MNT_DETACH = 2


class Refused(OSError):
    def __init__(self, code, log):
        super().__init__(code, f"{os.strerror(code)}; mount log: {log}")
        self.errors = "\n".join(line[2:] for line in log if line.startswith("e "))


def configure(context, options, command):
    """Applies comma-separated options, and returns the context's log."""

    def drain():
        log = []
        with contextlib.suppress(OSError):
            while True:
                log.append(os.read(context, 4096).decode(errors="replace").strip())
        return log

    try:
        for option in filter(None, options.split(",")):
            key, has_value, value = option.partition("=")
            if has_value:
                call("fsconfig", context, FSCONFIG_SET_STRING, key, value, 0)
            elif key == "ro" or key not in MOUNT_ATTRIBUTES:
                call("fsconfig", context, FSCONFIG_SET_FLAG, key, None, 0)
        call("fsconfig", context, command, None, None, 0)
    except OSError as error:
        raise Refused(error.errno, drain()) from None
    return drain()


class Mount:
    def __init__(self, path, driver, source, options):
        self.path = path
        with contextlib.ExitStack() as descriptors:
            context = call("fsopen", driver, 1)
            descriptors.callback(os.close, context)
            self.log = configure(context, f"source={source},{options}", FSCONFIG_CMD_CREATE)
            attributes = sum(MOUNT_ATTRIBUTES.get(o, 0) for o in options.split(",") if o != "ro")
            tree = call("fsmount", context, 1, attributes)
            descriptors.callback(os.close, tree)
            call("move_mount", tree, "", AT_FDCWD, path, MOVE_MOUNT_F_EMPTY_PATH)
        self.mounted = True

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def __truediv__(self, name):
        return self.path / name

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unmount()

    def remount(self, options):
        context = call("fspick", AT_FDCWD, self.path, 1)
        try:
            configure(context, options, FSCONFIG_CMD_RECONFIGURE)
        finally:
            os.close(context)

    @property
    def options(self):
        """The superblock's options, as /proc shows them."""
        with open("/proc/self/mountinfo") as table:
            rows = [line.split() for line in table]
        return next(row[-1].split(",") for row in rows if row[4] == str(self.path))

    @property
    def free(self):
        return os.statvfs(self).f_bfree

    def unmount(self, flags=0):
        if self.mounted:
            call("umount2", self.path, flags)
            self.mounted = False
