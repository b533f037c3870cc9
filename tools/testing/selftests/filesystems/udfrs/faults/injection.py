# SPDX-License-Identifier: GPL-2.0
"""Allocations and I/O that fail now and then."""

import functools

from harness import settings
from harness.allocations import Allocations
from harness.injectors import BadBlocks, Commands
from harness.kinds import FAULT_KINDS, OnDisc
from harness.runner import cases
from harness.trial import Trial, usually_on

POLICIES = ("errors=continue", "errors=remount-ro")


def transfers(trial):
    return (Commands if isinstance(trial.kind, OnDisc) else BadBlocks)(trial.device)


def conclude(trial, faults):
    trial.finish()
    trial.t.note(f"{faults.count} faults")
    assert faults.count, "no fault was injected"


def work_under(trial, faults, may_stop=True):
    """Each step meets faults. Once the volume has stopped, it is cut off and mounted again."""
    for number, step in enumerate(trial.work.shuffled(settings.scale(1, 20))):
        with faults.at_random(trial.chance):
            done = trial.attempt(step, faults.errors)
        if not done:
            trial.work.verify()
        writable = done or trial.attempt(trial.work.create, faults.errors if may_stop else ())
        if number % 8 == 0 or not writable:
            trial.cut_power()
            mount = functools.partial(trial.mount, trial.chance.choice(POLICIES))
            with faults.at_random(trial.chance):
                mounted = trial.attempt(mount, faults.refusals)
            if not mounted:
                mount()
    with faults.at_random(trial.chance):
        trial.mounted.unmount()
    conclude(trial, faults)


def mount_under(trial, faults, spacing):
    """Gives a mount that has to recover its first possible fault, then a later one, and so on."""
    nth = 1
    while True:
        trial.cut_power()
        before = faults.count
        with faults.only(nth):
            mounted = trial.attempt(trial.mount, faults.refusals)
        if not mounted:
            trial.mount()
        trial.work.verify()
        if faults.count == before:
            break
        trial.attempt(trial.work.write, faults.errors)
        nth += 1 + settings.scale(nth // spacing, 0)
    trial.mounted.unmount()
    conclude(trial, faults)


@cases(*usually_on(FAULT_KINDS, "2.50-duplicate"))
def io(t, kind):
    trial = Trial(t, kind)
    work_under(trial, transfers(trial))


@cases(*usually_on(FAULT_KINDS, "plain"))
def io_of_a_mount(t, kind):
    trial = Trial(t, kind)
    mount_under(trial, transfers(trial), spacing=4)


@cases(*usually_on(FAULT_KINDS))
def allocations(t, kind):
    faults = Allocations()
    work_under(Trial(t, kind), faults, may_stop=False)


@cases(*usually_on(FAULT_KINDS))
def allocations_of_a_mount(t, kind):
    faults = Allocations()
    mount_under(Trial(t, kind), faults, spacing=2)
