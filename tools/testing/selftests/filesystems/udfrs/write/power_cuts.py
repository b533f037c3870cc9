# SPDX-License-Identifier: GPL-2.0
"""Replays a recorded workload up to many cuts, and mounts what each would have left.

Every file is filled with byte values of its own, so another file's data cannot pass for its.
"""

import bisect
import collections
import itertools
import json
import os
import random

from harness import settings, syscalls
from harness.checks import equal
from harness.kinds import ByMkudffs, OnDisc, on_every_kind
from harness.programs import run
from harness.recorder import AWKWARD
from harness.runner import cases
from harness.samples import DAMAGE
from harness.syscalls import fsync, opened
from harness.trees import read, snapshot
from harness.write_log import WriteLog

DIRECTORY = "directory"
JUNK = b"\xee"

# `states` are the trees that a cut during the step may leave. In them, the file `written` may
# hold any mixture of what it held before and after.
Step = collections.namedtuple("Step", "name states written")


def contents(root):
    return {name: facts.get("content", DIRECTORY) for name, facts in snapshot(root).items()}


class Workload:
    """Makes one durable change at a time under `synced`, among unsynced ones under `loose`."""

    def __init__(self, mount, chance):
        self.root, self.loose, self.chance = mount / "synced", mount / "loose", chance
        self.numbers = itertools.count()
        self.values = itertools.cycle(range(1, 0x80))
        self.state = contents(self.root)
        self.steps = []

    def data(self):
        length = self.chance.randrange(1, self.chance.choice((200, 5000, 40_000)))
        return bytes([next(self.values)]) * length

    def files(self):
        return sorted(name for name, content in self.state.items() if content != DIRECTORY)

    def file(self):
        return self.chance.choice(self.files())

    def new_name(self):
        parent = self.chance.choice(("./left", "./right"))
        return f"{parent}/{next(self.numbers)}{'n' * self.chance.randrange(200)}"

    def sync_directories(self):
        fsync(self.root / "left")
        fsync(self.root / "right")

    def put(self, name, data, offset=0):
        with opened(self.root / name, os.O_RDWR | os.O_CREAT) as fd:
            os.pwrite(fd, data, offset)
            os.fsync(fd)

    def create(self):
        name = self.new_name()
        self.put(name, self.data())
        return {"written": name}

    def write(self):
        name = self.file()
        self.put(name, self.data(), self.chance.randrange(len(self.state[name]) + 9000))
        return {"written": name}

    def truncate(self):
        name = self.file()
        os.truncate(self.root / name, self.chance.randrange(2 * len(self.state[name]) + 1))
        fsync(self.root / name)
        return {"written": name}

    def punch(self):
        name = self.file()
        with opened(self.root / name, os.O_RDWR) as fd:
            syscalls.fallocate(fd, syscalls.PUNCH_HOLE | syscalls.KEEP_SIZE, 1000, 9000)
            os.fsync(fd)
        return {"written": name}

    def unlink(self):
        os.unlink(self.root / self.file())
        self.sync_directories()

    def rename(self, old, new):
        os.rename(self.root / old, self.root / new)
        self.sync_directories()
        return {"between": self.state | {new: self.state[old]}}

    def move(self):
        return self.rename(self.file(), self.new_name())

    def replace(self):
        return self.rename(*self.chance.sample(self.files(), 2))

    def exchange(self):
        one, other = self.chance.sample(self.files(), 2)
        syscalls.rename(self.root / one, self.root / other, syscalls.RENAME_EXCHANGE)
        self.sync_directories()

    def move_directory(self):
        ends = ["./left/rover", "./right/rover"]
        os.rename(*(self.root / end for end in (ends if ends[0] in self.state else ends[::-1])))
        self.sync_directories()

    def deliver(self):
        """Synchronises only the new name. The old one may go with the next commit."""
        old, new = self.file(), self.new_name()
        os.rename(self.root / old, self.root / new)
        fsync((self.root / new).parent)
        self.churn()
        self.sync_directories()
        return {"between": self.state | {new: self.state[old]}}

    def mkdir(self):
        os.mkdir(self.root / self.new_name())
        self.sync_directories()

    def churn(self):
        """Frees and reuses space without syncing. A file's name is its byte value."""
        for value in self.chance.sample(range(0x80, 0x88), 2):
            path = self.loose / str(value)
            if self.chance.random() < 0.3:
                path.unlink(missing_ok=True)
            else:
                path.write_bytes(bytes([value]) * self.chance.randrange(30_000))

    def run(self, mark, rounds):
        changes = [self.write, self.truncate, self.punch, self.unlink, self.move, self.replace]
        changes += [self.exchange, self.move_directory, self.mkdir, self.create, self.create]
        changes += [self.deliver]
        plan = [self.create] * 4
        for _ in range(rounds):
            plan += self.chance.sample(changes, len(changes))
        for change in plan:
            self.churn()
            result = change() or {}
            after = contents(self.root)
            states = [self.state, after, result.get("between", after)]
            self.steps.append(Step(change.__name__, states, result.get("written")))
            self.state = after
            mark()
        self.steps.append(Step("unmount", [self.state] * 2, None))


def check_step(found, step):
    before, after, *_ = step.states
    if step.written:
        old, new = before.get(step.written), after[step.written]
        got = found.get(step.written)
        if got not in (old, new):
            assert got is not None, f"{step.written} is lost"
            old = old or b""
            assert min(len(old), len(new)) <= len(got) <= max(len(old), len(new)), len(got)
            mixtures = set(
                zip(got, old.ljust(len(got), b"\0"), new.ljust(len(got), b"\0"), strict=False)
            )
            # Past its new end, a file that is being cut short may already read as zeros.
            assert all(byte in sources for byte, *sources in mixtures), mixtures
        found = found | {step.written: new}
    if found not in step.states:
        changed = [name[:20] for name in found | after if found.get(name) != after.get(name)]
        raise AssertionError(f"neither before nor after; against after, these differ: {changed}")


def check_loose(root):
    for name in os.listdir(root):
        equal(set(read(root / name)) - {0, int(name)}, set(), f"foreign bytes in {name}")


def check_whole(t, kind, disk, step, bystanders):
    report = run("fsck.udfrs", "-n", "--json", disk.node, status=(0, 4))
    assert json.loads(report)["verdict"] in ("clean", "unclean"), report
    with kind.mount(t, disk, "noatime") as mount:
        # New data would land on any block that recovery wrongly took for free.
        (mount / "after-the-cut").write_bytes(JUNK * 150_000)
    t.fsck(disk.disk)
    with t.mount(disk) as mount:
        check_step(contents(mount / "synced"), step)
        check_loose(mount / "loose")
        equal(contents(mount / "bystanders"), bystanders, "bystanders")


def check_torn(t, _, disk, step, bystanders):
    """A torn descriptor may cost its own file or directory, but must not pass for a good one."""
    with t.mount(disk) as mount:
        equal(contents(mount / "bystanders"), bystanders, "bystanders")
        casualties = []
        for name in sorted({name for state in step.states for name in state}):
            allowed = [state.get(name) for state in step.states]
            try:
                got = DIRECTORY if DIRECTORY in allowed else read(mount / "synced" / name)
            except FileNotFoundError:
                continue
            except OSError as error:
                assert error.errno in DAMAGE, error
                casualties.append(name)
                continue
            if name == step.written:
                equal(set(got) - {0, *b"".join(filter(None, allowed))}, set(), "foreign bytes")
            else:
                assert got in allowed, f"{name} holds something else"
        assert len({os.path.dirname(name).split("/rover")[0] for name in casualties}) <= 1, (
            casualties
        )


def furnish(t, kind, disk):
    """Gives the volume what the workload starts from, and returns the files that it never uses."""
    mount = kind.mount(t, disk)
    for name in "synced/left/rover/inner", "synced/right", "loose", "bystanders":
        os.makedirs(mount / name)
    for size in 10, 5000:
        (mount / f"bystanders/{size}").write_bytes(b"\xdd" * size)
    bystanders = contents(mount / "bystanders")
    (mount / "junk").write_bytes(JUNK * (2 << 20))
    os.sync()
    os.unlink(mount / "junk")
    mount.unmount()
    return bystanders


def record(t, kind, disk, chance):
    """Returns the volume as it was at first, what was written to it, and the steps taken."""
    bystanders = furnish(t, kind, disk)
    base = disk.path.read_bytes()
    log = WriteLog(t, disk)
    with kind.mount(t, log.device, "noatime") as mount:
        workload = Workload(mount, chance)
        workload.run(log.mark, settings.scale(1, 4))
    return base, log.epochs(), workload.steps, bystanders


def survivors(writes, block_size, chance, torn):
    """A random part of unflushed writes, in whole blocks but for one if `torn`."""
    blocks = [
        (offset + at, data[at : at + block_size])
        for offset, data in writes
        for at in range(0, len(data), block_size)
    ]
    share = chance.choice((0, 0.3, 0.5, 0.9))
    kept = [block for block in blocks if chance.random() < share]
    if torn and blocks:
        # File data is uniform here, so anything else is a descriptor.
        descriptors = [block for block in blocks if len(set(block[1])) > 3]
        offset, data = chance.choice(descriptors or blocks)
        sectors = chance.sample(range(0, block_size, 512), block_size // 1024)
        kept += [(offset + at, data[at : at + 512]) for at in sectors]
    return kept


def replay_on_disc(t, kind, drive, chance, count):
    """The recorder keeps each state that its disc goes through. A soak mounts them all."""
    bystanders, marks = furnish(t, kind, drive), []
    drive.keep_history()
    with kind.mount(t, drive, "noatime") as mount:
        workload = Workload(mount, chance)
        workload.run(lambda: marks.append(drive.cut_point), 1)
    points = range(drive.cut_point + 1)
    chosen = points if settings.soak else sorted(chance.sample(points, count))
    other = t.drive(**AWKWARD)
    for point in chosen:
        step = workload.steps[bisect.bisect_right(marks, point)]
        other.insert(disc := drive.disc_at(point))
        try:
            check_whole(t, kind, other, step, bystanders)
        except Exception:
            t.note(f"cut at point {point}, during {step.name}")
            raise
        other.remove()
        t.discs.remove(disc)
        disc.path.unlink()
    t.note(f"{len(chosen)} crash states of {len(points)}, from {len(workload.steps)} steps")


# The kind, the block size, whether blocks tear, and the number of states.
RUNS, RARE = on_every_kind("replay", {"2048": (2048, False, settings.scale(10, 100))})
RUNS |= {
    "512": (ByMkudffs(), 512, False, settings.scale(20, 200)),
    "2048-table": (ByMkudffs("--space=unalloctable -r 1.02"), 2048, False, settings.scale(12, 170)),
    "4096": (ByMkudffs("--ad=short"), 4096, False, settings.scale(12, 170)),
    "2048-torn": (ByMkudffs(), 2048, True, settings.scale(16, 120)),
}


@cases(RUNS, RARE)
def replay(t, case):
    t.beyond_udf()
    kind, block_size, torn, count = case
    chance = random.Random(f"{settings.seed} {block_size} {kind.options} {torn}")
    disk = kind.make(t, block_size, (3 << 20) + 600 * block_size)
    if isinstance(kind, OnDisc):
        replay_on_disc(t, kind, disk, chance, count)
        return
    block_size = disk.image.block_size
    base, epochs, steps, bystanders = record(t, kind, disk, chance)
    assert len(epochs) > len(steps), "the log has too few flushes"
    # Spread evenly, so that a soak cuts every epoch.
    start = chance.random()
    cuts = collections.Counter(int((n + start) * len(epochs) / count) for n in range(count))
    durable, disk = bytearray(base), t.disk(lambda path: path.write_bytes(base))
    for index, (writes, marks) in enumerate(epochs):
        for _ in range(cuts[index]):
            with opened(disk.path, os.O_WRONLY) as fd:
                for offset, data in [(0, durable), *survivors(writes, block_size, chance, torn)]:
                    os.pwrite(fd, data, offset)
            try:
                (check_torn if torn else check_whole)(t, kind, disk, steps[marks], bystanders)
            except Exception:
                t.note(f"cut in epoch {index}, during step {marks}: {steps[marks].name}")
                raise
        for offset, data in writes:
            durable[offset : offset + len(data)] = data
    t.note(f"{count} crash states from {len(epochs)} flush epochs of {len(steps)} steps")
