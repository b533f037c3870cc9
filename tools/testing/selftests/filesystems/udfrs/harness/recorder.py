# SPDX-License-Identifier: GPL-2.0
"""Emulated drives and their discs: see Documentation/filesystems/udfrs/recorder.rst."""

import atexit
import fcntl
import functools
import itertools
import json
import os
import pathlib
import socket
import subprocess
import tempfile
import types
from typing import Any

from .checks import Skip
from .programs import load_module, locate, run
from .syscalls import opened

WRITE_ONCE = ("cd-r", "dvd-r", "dvd+r", "dvd+r-dl", "bd-r")
REWRITABLE = ("cd-rw", "cd-mrw", "dvd-rw", "dvd+rw", "dvd-ram", "bd-re")
PROFILES = (*WRITE_ONCE, *REWRITABLE, "bd-r-pow")

READ, WRITE, SYNCHRONIZE_CACHE, CLOSE = 0x28, 0x2A, 0x35, 0x5B
CDROM_SET_OPTIONS, CDO_LOCK = 0x5320, 0x8

# Sense key, additional sense code and qualifier.
FORMAT_IN_PROGRESS, OPERATION_IN_PROGRESS, LONG_WRITE = (2, 4, 4), (2, 4, 7), (2, 4, 8)
WRITE_ERROR, READ_ERROR, UNIT_ATTENTION = (3, 0x0C, 0), (3, 0x11, 0), (6, 0x29, 0)

# The settings of the drive that the write and crash suites use.
AWKWARD: dict[str, Any] = {"temperament": "awkward"}

PROGRAM = "udfrs-recorder"


class Disc:
    """A disc, kept in a file whether or not a drive has it."""

    def __init__(self, path: pathlib.Path) -> None:
        self.path = path
        self.block_size = 2048
        # As for a `Disk`: whether, and how strictly, it is checked when the test ends.
        self.damaged = self.strict = self.written = False

    def create(self, profile: str, sectors: int | None, **recipe: Any) -> "Disc":
        """`recipe` has the options of "udfrs-recorder new": formatted, spares, image, close
        and finalise."""
        options = []
        for name, value in {"sectors": sectors, **recipe}.items():
            if name in ("close", "finalise"):
                options += [f"--{name}"] * value
            elif value is not None:
                options += [f"--{name}={json.dumps(value) if name == 'formatted' else value}"]
        run(PROGRAM, "new", *options, profile, self.path)
        return self

    def export(self) -> pathlib.Path:
        """Writes the flat image of what is recorded, which leaves out a drive's cache."""
        path = self.path.with_suffix(".img")
        run(PROGRAM, "export", self.path, path)
        return path


@functools.cache
def prepare_kernel() -> None:
    if not locate(PROGRAM):
        raise Skip(f"{PROGRAM} is not installed")
    for module in ("target_core_user", "tcm_loop", "sr_mod", "sg"):
        load_module(module)
    if not os.path.ismount("/sys/kernel/config"):
        run("mount", "-t", "configfs", "configfs", "/sys/kernel/config")


class Drive:
    """A drive at `node`. Attaching one is slow, so tests take turns with it."""

    idle: list["Drive"] = []
    numbers = itertools.count()

    def __init__(self, model: str) -> None:
        prepare_kernel()
        self.model = model
        self.disc: Any = None
        self.context: Any = None
        self.socket = f"{tempfile.gettempdir()}/recorder-{os.getpid()}-{next(self.numbers)}"
        command = [PROGRAM, "serve", "--model", model, self.socket]
        self.server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.node = self.server.stdout.readline().strip()
        assert self.node, f"{PROGRAM} failed with status {self.server.wait()}"
        atexit.register(self.detach)

    @classmethod
    def borrow(cls, model: str, context: Any) -> "Drive":
        drive = next((drive for drive in cls.idle if drive.model == model), None)
        if drive:
            cls.idle.remove(drive)
        drive = drive or cls(model)
        drive.context = context
        return drive

    def give_back(self) -> None:
        self.remove()
        self.heal()
        self.refused()
        self.request("cut-power", survivors=0, tear="none", remove=True)
        self.request("close-tray")
        # udev tells the kernel to leave the door alone, and that would last into the next test.
        with opened(self.node, os.O_RDONLY | os.O_NONBLOCK) as fd:
            fcntl.ioctl(fd, CDROM_SET_OPTIONS, CDO_LOCK)
        self.reset_counters()
        self.idle.append(self)

    def detach(self) -> None:
        self.request("quit")
        self.server.wait()

    def request(self, name: str, value: Any = None, **fields: Any) -> Any:
        message = name if value is None and not fields else {name: fields or value}
        with socket.socket(socket.AF_UNIX) as stream:
            stream.connect(self.socket)
            stream.sendall(json.dumps(message, default=str).encode() + b"\n")
            answer = json.loads(stream.makefile("rb").read())
        assert "ok" in answer, f"{name}: {answer['error']}"
        return answer["ok"]

    @property
    def disk(self) -> Disc:
        return self.disc

    def notice(self) -> None:
        """Lets the kernel see a change of disc. The guest has no udev to poll for one."""
        with opened(self.node, os.O_RDONLY | os.O_NONBLOCK):
            pass

    def insert(self, disc: Disc) -> None:
        self.request("insert", disc.path)
        self.disc = disc
        self.notice()

    def remove(self) -> Disc:
        """Takes the disc out, locked or not, after the drive has recorded its cache."""
        self.request("remove")
        disc, self.disc = self.disc, None
        return disc

    def reinsert(self) -> None:
        """Ejects the disc and loads it again, after which the kernel knows nothing of it."""
        self.insert(self.disc)

    def press_eject(self) -> bool:
        """Returns whether the tray opened. `reinsert` closes it."""
        return self.request("press-eject")

    def cut_power(self, survivors: int = 0, tear: str = "none") -> Disc:
        """Loses all but `survivors` sectors of the cache, and takes the disc out, so that
        a mount cannot write to it any more. `tear` is none, packet or track."""
        self.request("cut-power", survivors=survivors, tear=tear, remove=True)
        disc, self.disc = self.disc, None
        return disc

    def configure(self, **settings: Any) -> None:
        """temperament, habits, without, cache, busy_polls, format_speed. Others are reset."""
        self.request("settings", settings)

    def wear_out(self, sectors: Any, defect: str = "immediate") -> None:
        """Makes every write to these sectors' packets fail: immediate, deferred or silent."""
        self.request("wear-out", sectors=list(sectors), defect=defect)

    def scratch(self, start: int, count: int = 1) -> None:
        """Makes sectors unreadable until they are written again."""
        self.request("scratch", start=start, count=count)

    def fail(
        self,
        sense: tuple[int, int, int],
        opcode: int | None = None,
        times: int = 1,
        after: int = 0,
        deferred: bool = False,
    ) -> None:
        """After `after` more such commands, answers `times` of them with `sense` instead."""
        fields = dict(zip(("key", "asc", "ascq"), sense, strict=True), deferred=deferred)
        self.request("fail", opcode=opcode, after=after, times=times, sense=fields)

    def heal(self) -> None:
        """Takes back what `fail` asked for."""
        self.request("clear-faults")

    @property
    def status(self) -> types.SimpleNamespace:
        """The fields of `Status` in the recorder's src/drive/report.rs."""
        status = types.SimpleNamespace(**self.request("status"))
        status.tracks = [types.SimpleNamespace(**track) for track in status.tracks]
        return status

    @property
    def counters(self) -> types.SimpleNamespace:
        """The fields of `Counters`, in the same file."""
        counters = self.request("counters")
        for name in ("commands", "packet_writes"):
            counters[name] = {int(key): count for key, count in counters[name].items()}
        return types.SimpleNamespace(**counters)

    def reset_counters(self) -> None:
        self.request("reset-counters")

    def refused(self) -> list[str]:
        """Returns the refused commands. Any that a test leaves unfetched fail it."""
        return self.request("refused")

    def flat(self) -> Any:
        """The flat image of what is recorded, as a `Disk` of the test."""
        return self.context.disk(lambda path: self.request("export", path), 2048)

    def keep_history(self) -> None:
        """Starts to number the cut points, from 0, until the disc leaves the drive."""
        self.request("keep-history")

    @property
    def cut_point(self) -> int:
        return self.request("cut-point")

    def disc_at(self, point: int, tear: str = "none") -> Disc:
        """A copy of the disc as a power cut at `point` would have left it."""
        disc = Disc(self.context.path())
        self.context.discs.append(disc)
        self.request("save-state", point=point, tear=tear, path=disc.path)
        return disc
