# SPDX-License-Identifier: GPL-2.0
"""System calls and ioctls that Python does not wrap."""

import collections
import contextlib
import ctypes
import fcntl
import mmap
import os
import struct

libc = ctypes.CDLL(None, use_errno=True)

AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE, INSERT_RANGE = 0x1, 0x2, 0x8, 0x10, 0x20
FS_IMMUTABLE_FL, FS_XFLAG_IMMUTABLE, STATX_ATTR_IMMUTABLE = 0x10, 0x8, 0x10
FIEMAP_LAST, FIEMAP_INLINE, FIEMAP_UNWRITTEN = 0x1, 0x200, 0x800

FIBMAP = 1
FIFREEZE, FITHAW, FITRIM = 0xC0045877, 0xC0045878, 0xC0185879
FS_IOC_GETFLAGS, FS_IOC_SETFLAGS, FS_IOC_FSGETXATTR = 0x80086601, 0x40086602, 0x801C581F
FS_IOC_FIEMAP = 0xC020660B
FS_IOC_GETFSLABEL, FS_IOC_SETFSLABEL = 0x81009431, 0x41009432
UDF_GETEASIZE, UDF_GETEABLOCK, UDF_GETVOLIDENT = 0x80046C40, 0x80086C41, 0x80086C42
UDF_RELOCATE_BLOCKS = 0xC0086C43

Mapping = collections.namedtuple("Mapping", "logical physical length flags")


def call(name, *arguments):
    def convert(argument):
        if isinstance(argument, str | os.PathLike):
            return os.fsencode(argument)
        return ctypes.c_long(argument) if isinstance(argument, int) else argument

    result = getattr(libc, name)(*map(convert, arguments))
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, f"{name}: {os.strerror(code)}")
    return result


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def fsync(path):
    with opened(path) as fd:
        os.fsync(fd)


def syncfs(path):
    with opened(path) as fd:
        call("syncfs", fd)


def rename(old, new, flags):
    call("renameat2", AT_FDCWD, old, AT_FDCWD, new, flags)


def fallocate(fd, mode, offset, length):
    """Unlike posix_fallocate, this has no fallback in the C library."""
    call("fallocate", fd, mode, offset, length)


def ioctl(path, request, data=b"", size=0):
    buffer = bytearray(data.ljust(size, b"\0"))
    with opened(path) as fd:
        fcntl.ioctl(fd, request, buffer)
    return bytes(buffer)


def label(path):
    return ioctl(path, FS_IOC_GETFSLABEL, size=256).split(b"\0")[0].decode()


def fiemap(path, start=0, length=2**64 - 1, count=256):
    request = struct.pack("QQIIII", start, length, 1, 0, count, 0)
    reply = ioctl(path, FS_IOC_FIEMAP, request, 32 + 56 * count)
    (found,) = struct.unpack_from("I", reply, 20)
    return [Mapping(*struct.unpack_from("QQQ16xI", reply, 32 + 56 * n)) for n in range(found)]


def statx(path, mask=0):
    buffer = ctypes.create_string_buffer(256)
    call("statx", AT_FDCWD, path, 0, mask, buffer)
    return buffer


def inode_flags(path):
    """As FS_IOC_GETFLAGS, FS_IOC_FSGETXATTR and statx give them."""
    return (
        *struct.unpack_from("I", ioctl(path, FS_IOC_GETFLAGS, size=8)),
        *struct.unpack_from("I", ioctl(path, FS_IOC_FSGETXATTR, size=28)),
        *struct.unpack_from("Q", statx(path), 8),
    )


def birth_time(path):
    """Nanoseconds, or None if the filesystem gives none."""
    statx_btime = 0x800
    mask, seconds, nanoseconds = struct.unpack_from("I76xqI", statx(path, statx_btime))
    return seconds * 10**9 + nanoseconds if mask & statx_btime else None


def filesystem_magic(path):
    buffer = ctypes.create_string_buffer(256)
    call("statfs", path, buffer)
    return struct.unpack_from("l", buffer)[0]


def file_handle(path):
    """Returns (type, bytes)."""
    buffer = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    call("name_to_handle_at", AT_FDCWD, path, buffer, ctypes.byref(ctypes.c_int()), 0)
    length, kind = struct.unpack_from("Ii", buffer)
    return kind, buffer.raw[8 : 8 + length]


def open_handle(mount, handle):
    kind, data = handle
    with opened(mount) as fd:
        return call("open_by_handle_at", fd, struct.pack("Ii", len(data), kind) + data, os.O_RDONLY)


def dirents(fd, size):
    """One call of getdents, as [(name, type)]."""
    buffer = ctypes.create_string_buffer(size)
    filled = call("getdents64", fd, buffer, size)
    data, entries = buffer.raw[:filled], []
    while data:
        length, kind = struct.unpack_from("HB", data, 16)
        entries.append((data[19:length].split(b"\0")[0].decode(), kind))
        data = data[length:]
    return entries


def getdents(fd, size):
    return [name for name, _ in dirents(fd, size)]


def read_direct(path, offset, length):
    with opened(path, os.O_RDONLY | os.O_DIRECT) as fd, mmap.mmap(-1, length) as buffer:
        return buffer[: os.preadv(fd, [buffer], offset)]


def write_direct(path, offset, data):
    with opened(path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT) as fd:
        with mmap.mmap(-1, len(data)) as buffer:
            buffer[:] = data
            assert os.pwritev(fd, [buffer], offset) == len(data), "short direct write"


def write_queued(fd, offset, data):
    """Writes through Linux AIO, waits, and returns the result: a count or a negative errno."""
    io_setup, io_destroy, io_getevents, io_submit, pwrite = 206, 207, 208, 209, 1
    context, event = ctypes.c_ulong(), ctypes.create_string_buffer(32)
    call("syscall", io_setup, 1, ctypes.byref(context))
    with mmap.mmap(-1, len(data)) as buffer:
        buffer[:] = data
        address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
        request = struct.pack("16xH2xIQQq16x", pwrite, fd, address, len(data), offset)
        try:
            call("syscall", io_submit, context, 1, (ctypes.c_char_p * 1)(request))
            call("syscall", io_getevents, context, 1, 1, event, None)
        finally:
            call("syscall", io_destroy, context)
    return struct.unpack_from("16xq", event)[0]


@contextlib.contextmanager
def as_user(uid):
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
