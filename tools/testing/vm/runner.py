# SPDX-License-Identifier: GPL-2.0
"""Build what is stale, boot a guest with udfrs loaded, and run COMMAND in it as root."""

import argparse
import fcntl
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, BinaryIO

from machine import CHECKOUT, RECORDER, VM_DIR, Disc, Disk, Machine

TIMED_OUT = 124
MACHINE_FAILED = 125

# How the kernel, or guest/session, begins the report of a fault.
FAULT = re.compile(
    r"^\[ *[\d.]+\] (-+\[ cut here|WARNING:|BUG:|Oops|UBSAN:|Kernel panic|kernel BUG"
    r"|rust_kernel: panicked|INFO: (task|trying to register)|rcu: INFO:|watchdog: BUG"
    r"|VFS: Busy inodes|vm: failure:).*",
    re.MULTILINE,
)
REPORT_LINES = 150


class RunError(Exception):
    """The run failed for a reason other than COMMAND's exit status."""

    def __init__(self, message: str, status: int = MACHINE_FAILED) -> None:
        super().__init__(message)
        self.status = status


class AddDisk(argparse.Action):
    def __call__(self, _parser: Any, options: Any, path: Any, _flag: str | None = None) -> None:
        read_only = self.const or not os.access(path, os.W_OK)
        options.disks = [*options.disks, Disk(path, read_only, options.sector_size)]


def image(name: str) -> Path:
    path = Path(name).resolve()
    if not (path.is_file() or path.is_block_device()) or not os.access(path, os.R_OK):
        raise argparse.ArgumentTypeError(f"{name} is not a readable file or block device")
    return path


def disc(text: str) -> Disc:
    profile, _, name = text.partition(":")
    if not name:
        raise argparse.ArgumentTypeError(f"{text} is not of the form PROFILE:FILE")
    return Disc(profile, Path(name).resolve())


def directory(name: str) -> Path:
    if not os.path.isdir(name):
        raise argparse.ArgumentTypeError(f"{name} is not a directory")
    return Path(name).resolve()


def positive(text: str) -> int:
    if int(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above 0")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="run",
        usage="%(prog)s [OPTION]... -- COMMAND...",
        description=__doc__,
        epilog=f"The exit status is COMMAND's, or {TIMED_OUT} after a time-out, or "
        f"{MACHINE_FAILED} after a kernel warning, oops, hung task or failure to boot.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    disk: dict[str, Any] = {"action": AddDisk, "dest": "disks", "default": [], "type": image}
    add("--disk", metavar="IMG", **disk, help="attach as the next of /dev/vda, /dev/vdb, ...")
    add("--ro-disk", metavar="IMG", const=True, **disk, help="the same, write-protected")
    add(
        "--sector-size",
        type=int,
        choices=(512, 1024, 2048, 4096),
        default=512,
        help="of the disks named after it (512)",
    )
    add(
        "--cdrom",
        metavar="IMG",
        action="append",
        default=[],
        type=image,
        help="attach as the next of /dev/sr0, /dev/sr1, ...",
    )
    needs = parser.add_mutually_exclusive_group()
    needs.add_argument(
        "--recorder",
        metavar="PROFILE:FILE",
        action="append",
        default=[],
        type=disc,
        help="attach an emulated recorder as the next /dev/srN; a new FILE is a blank disc",
    )
    needs.add_argument("--bare", action="store_true", help="leave out the tools and test programs")
    add("--share", metavar="DIR", type=directory, help="make DIR writable at /share")
    add("--memory", metavar="MIB", type=positive, default=2048, help="guest memory (2048)")
    add("--cpus", metavar="N", type=positive, default=2, help="guest processors (2)")
    add("--timeout", metavar="S", type=positive, default=1800, help="from power-on (1800)")
    add("--debug", action="store_true", help="boot the debug kernel, and scan for leaks")
    add("--append", metavar="WORD", action="append", default=[], help="a kernel parameter")
    add("--kvm", action="store_true", help="use KVM instead of software emulation")
    add("--terminal", action="store_true", help="connect COMMAND to this terminal")
    add("--console", metavar="FILE", type=Path, help="keep the kernel's warnings and errors")
    add("command", metavar="COMMAND", nargs="+", help="the program and its arguments")
    return parser.parse_args()


def prepare(machine: Machine, scratch: Path) -> list[str]:
    """Build what is stale, silently unless it fails, and return QEMU's command."""
    stages = ["debug" if machine.flavour == "debug" else "kernel"]
    stages += ["bare" if machine.bare else "guest"]
    targets = [f"build/{machine.flavour}/udfrs.ko", *([] if machine.bare else ["tools"])]
    if subprocess.call([VM_DIR / "setup", *stages], stdin=subprocess.DEVNULL):
        raise RunError("the set-up failed")
    # A calling make's variables, KDIR above all, are not meant for the guest's module.
    inherited = ("MAKEFLAGS", "MAKELEVEL", "KDIR")
    environment = {name: value for name, value in os.environ.items() if name not in inherited}
    (CHECKOUT / "build").mkdir(exist_ok=True)
    with (CHECKOUT / "build/run.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        build = subprocess.run(
            ["make", "-C", str(CHECKOUT), *targets],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=False,
        )
        if build.returncode:
            sys.stderr.buffer.write(build.stdout)
            raise RunError("the build failed")
        for medium in machine.discs:
            new = [VM_DIR / "toolchain", RECORDER, "new", "--keep", medium.profile, medium.path]
            if subprocess.call(list(map(str, new)), stdin=subprocess.DEVNULL):
                raise RunError(f"cannot use {medium.path} as a disc")
        return machine.prepare(scratch)


def relay(source: BinaryIO, sink: BinaryIO) -> None:
    shutil.copyfileobj(source, sink)
    sink.flush()


def boot(command: list[str], scratch: Path, timeout: int, terminal: bool) -> int | None:
    """Run QEMU, passing on the guest's output. Return its status; None after a time-out."""
    deadline = time.monotonic() + timeout
    # QEMU must not outlive this process, however that ends.
    command = ["setpriv", "--pdeathsig", "TERM", *command]
    qemu = subprocess.Popen(command, stdin=None if terminal else subprocess.DEVNULL)
    try:
        with (scratch / "stdout").open("rb") as out, (scratch / "stderr").open("rb") as err:
            while True:
                status = qemu.poll()
                relay(out, sys.stdout.buffer)
                relay(err, sys.stderr.buffer)
                if status is not None or time.monotonic() > deadline:
                    return status
                time.sleep(0.05)
    finally:
        # Only a gentle end lets QEMU restore the terminal.
        if terminal:
            qemu.terminate()
        else:
            qemu.kill()
        qemu.wait()


def verdict(scratch: Path, qemu_status: int | None, timeout: int) -> int:
    """Return COMMAND's exit status, provided that the guest stayed healthy to its end."""
    console = (scratch / "console").read_text(errors="replace")
    status = (scratch / "status").read_text()
    if fault := FAULT.search(console):
        before = console[: fault.start()].splitlines()[-10:]
        report = console[fault.start() :].splitlines()[:REPORT_LINES]
        raise RunError("\n".join(["the kernel reported a fault:", *before, *report]))
    last_words = console.splitlines()[-30:]
    if qemu_status is None:
        raise RunError("\n".join([f"timed out after {timeout} s", *last_words]), TIMED_OUT)
    if qemu_status:
        raise RunError(f"QEMU failed with status {qemu_status}")
    if not status:
        raise RunError("\n".join(["the guest stopped before the command ended", *last_words]))
    return int(status)


def run(options: argparse.Namespace, scratch: Path) -> int:
    machine = Machine(
        command=options.command,
        disks=options.disks,
        cdroms=options.cdrom,
        discs=options.recorder,
        share=options.share,
        memory=options.memory,
        cpus=options.cpus,
        flavour="debug" if options.debug else "stock",
        bare=options.bare,
        kernel_arguments=options.append,
        kvm=options.kvm,
        terminal=options.terminal,
    )
    qemu_status = boot(prepare(machine, scratch), scratch, options.timeout, options.terminal)
    if options.console:
        shutil.copyfile(scratch / "console", options.console)
    return verdict(scratch, qemu_status, options.timeout)


def main() -> int:
    options = parse_arguments()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))
    with tempfile.TemporaryDirectory(prefix="udfrs-vm-") as scratch:
        try:
            return run(options, Path(scratch))
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 128 + signal.SIGPIPE
        except RunError as error:
            print(f"vm/run: {error}", file=sys.stderr)
            return error.status


if __name__ == "__main__":
    sys.exit(main())
