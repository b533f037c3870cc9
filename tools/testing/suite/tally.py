# SPDX-License-Identifier: GPL-2.0
"""Counts results in the output of test programs."""

import re
from dataclasses import dataclass, field


@dataclass
class Tally:
    passed: int = 0
    skipped: int = 0
    failures: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.passed += other.passed
        self.skipped += other.skipped
        self.failures += other.failures

    def __str__(self) -> str:
        return f"{self.passed} passed, {len(self.failures)} failed, {self.skipped} skipped"


def of_ktap(output: str) -> Tally:
    tally = Tally()
    results = re.findall(r"^(ok|not ok) \d+ (.*)", output, re.MULTILINE)
    for result, name in results:
        if result == "not ok":
            tally.failures.append(name)
        elif "# SKIP" in name:
            tally.skipped += 1
        else:
            tally.passed += 1
    plan = re.search(r"^1\.\.(\d+)", output, re.MULTILINE)
    if plan and int(plan[1]) != len(results):
        tally.failures.append(f"{len(results)} of {plan[1]} planned tests reported")
    return tally


def of_cargo(output: str) -> Tally:
    tally = Tally()
    summary = r"^test result: \S+ (\d+) passed; \d+ failed; (\d+) ignored"
    for passed, ignored in re.findall(summary, output, re.MULTILINE):
        tally.passed += int(passed)
        tally.skipped += int(ignored)
    # Cargo has no way for a running test to skip itself, so it says so and passes.
    gave_up = len(re.findall(r"^# SKIP \S+: ", output, re.MULTILINE))
    tally.passed -= gave_up
    tally.skipped += gave_up
    tally.failures = re.findall(r"^test (.+) \.\.\. FAILED", output, re.MULTILINE)
    return tally


def of_unittest(output: str) -> Tally:
    results = re.findall(r"^\S+ \((\S+)\) \.\.\. (\w+)", output, re.MULTILINE)
    return Tally(
        passed=sum(result == "ok" for _, result in results),
        skipped=sum(result == "skipped" for _, result in results),
        failures=[name for name, result in results if result not in ("ok", "skipped")],
    )


def with_status(tally: Tally, suite: str, status: int) -> Tally:
    """Count as a failure a suite that crashed, or that passed no test at all."""
    if not tally.failures and status:
        tally.failures.append(f"{suite} ended with status {status}")
    elif not tally.failures and not tally.passed:
        tally.failures.append(f"{suite} passed no test")
    return tally
