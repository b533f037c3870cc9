# SPDX-License-Identifier: GPL-2.0
"""A volume that goes through mounts and power cuts, with the promises that it has made."""

import collections
import errno
import random
from collections.abc import Callable
from typing import Any

from . import settings
from .devices import Disk
from .kinds import Kind
from .promises import Incomplete, Workload
from .recorder import Drive

SIZE = settings.scale(8, 64) << 20


class Trial:
    """It starts out mounted."""

    def __init__(self, t: Any, kind: Kind, device: Any = None) -> None:
        t.beyond_udf()
        self.t, self.kind = t, kind
        self.device = device or kind.make(t, 2048, SIZE)
        if isinstance(self.device, Disk):
            self.device = t.mapped(self.device)
        self.chance = random.Random(f"{settings.seed} {kind}")
        self.outcomes: collections.Counter[str] = collections.Counter()
        self.mounted = kind.mount(t, self.device)
        self.work = Workload(self.mounted, self.chance, not kind.write_once)

    def mount(self, options: str = "rw") -> None:
        self.mounted = self.kind.mount(self.t, self.device, options)
        self.work.root = self.mounted.path

    def attempt(self, step: Callable[[], None], errors: tuple[int, ...]) -> bool:
        """Returns whether `step` succeeded. It may fail only with one of `errors`."""
        outcome = "done"
        try:
            step()
        except Incomplete:
            outcome = "incomplete"
        except OSError as error:
            if error.errno not in errors:
                raise
            outcome = errno.errorcode[error.errno]
        self.outcomes[outcome] += 1
        return outcome == "done"

    def cut_power(self) -> None:
        """Goes on with the medium as it is now, so that no unmount makes up for an fsync."""
        if isinstance(self.device, Drive):
            disc = self.device.cut_power()
            self.mounted.unmount()
            self.device.insert(disc)
        else:
            self.device.vanish()
            self.mounted.unmount()
            self.device.heal()

    def finish(self) -> None:
        """With no more faults, every promise holds and the volume takes new files."""
        self.mount()
        self.work.verify()
        self.work.create()
        self.mounted.unmount()
        self.t.note(", ".join(f"{count} {name}" for name, count in self.outcomes.most_common()))


def usually_on(kinds: dict[str, Kind], *usual: str) -> tuple[dict[str, Kind], set[str]]:
    """The arguments for `runner.cases`. Trials are long, so most runs have only the `usual`."""
    assert set(usual) <= set(kinds)
    return kinds, set() if settings.all_faults else set(kinds) - set(usual)
