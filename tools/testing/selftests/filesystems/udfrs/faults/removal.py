# SPDX-License-Identifier: GPL-2.0
"""Disks and drives that are unplugged, and discs that are taken out, while they are written."""

import concurrent.futures
import contextlib
import errno
import mmap
import os
import threading
import time

from harness import settings
from harness.checks import fails
from harness.hotplug import Stick, unplug
from harness.kinds import FAULT_KINDS, OnDisc
from harness.recorder import AWKWARD
from harness.runner import cases
from harness.syscalls import opened
from harness.trees import noise
from harness.trial import SIZE, Trial, usually_on

# The block layer gives ENODEV for a device that is offline.
GONE = (errno.EIO, errno.EROFS, errno.ENODEV)
DISCS = {name: kind for name, kind in FAULT_KINDS.items() if isinstance(kind, OnDisc)}
DISKS = {name: kind for name, kind in FAULT_KINDS.items() if name not in DISCS}


def interrupt(trial, remove):
    """Calls `remove` at some point of the workload, and unmounts what is left."""
    work, begun = trial.work, threading.Event()
    steps, delay = work.shuffled(), trial.chance.random() / 20
    undisturbed = trial.chance.randrange(2, len(steps) // 2)

    def remove_soon():
        begun.wait()
        time.sleep(delay)
        remove()

    with (
        opened(work.root / "loose/held", os.O_RDWR | os.O_CREAT) as held,
        opened(work.root / "loose", os.O_RDWR | os.O_TMPFILE) as unnamed,
        concurrent.futures.ThreadPoolExecutor(1) as pool,
    ):
        for fd in held, unnamed:
            os.write(fd, noise(100_000))
        with mmap.mmap(held, 100_000) as mapping:
            mapping[:5] = b"dirty"
            removal = pool.submit(remove_soon)
            try:
                for step in steps[:undisturbed]:
                    step()
            finally:
                begun.set()
            while not removal.done():
                trial.attempt(trial.chance.choice(steps), GONE)
                time.sleep(delay)
            removal.result()
            for step in steps[undisturbed:]:
                trial.attempt(step, GONE)
        with fails(*GONE):
            os.write(held, b"more")
            os.fsync(held)
    trial.mounted.unmount()


def survive(trial, remove, bring_back):
    for turn in range(settings.scale(2, 12)):
        if turn:
            trial.mount("errors=continue" if turn % 2 else "rw")
            trial.work.verify()
            trial.work.restock()
        interrupt(trial, remove)
        bring_back()
    trial.finish()


@cases(*usually_on(DISKS))
def disk(t, kind):
    with contextlib.closing(Stick(t, kind.make(t, 2048, SIZE))) as stick:
        survive(Trial(t, kind, stick), lambda: unplug(stick.node), stick.plug_in)


@cases(*usually_on(DISCS))
def drive(t, kind):
    """A drive that is unplugged loses its cache too."""
    trial = Trial(t, kind)
    disc = trial.device.disc

    def remove():
        t.drives.remove(trial.device)
        unplug(trial.device.node)
        trial.device.cut_power()

    def bring_another():
        trial.device = t.drive(disc, **AWKWARD)

    survive(trial, remove, bring_another)


@cases(*usually_on(DISCS, "dvd+r"))
def disc(t, kind):
    trial = Trial(t, kind)
    device, medium = trial.device, trial.device.disc
    survive(trial, device.cut_power, lambda: device.insert(medium))
