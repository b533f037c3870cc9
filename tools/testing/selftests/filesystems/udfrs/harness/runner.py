# SPDX-License-Identifier: GPL-2.0
"""Collects tests, runs them one after another and prints KTAP."""

import collections
import fnmatch
import signal
import time
import traceback

from . import settings
from .checks import Skip
from .context import Context

Test = collections.namedtuple("Test", "name function arguments rare", defaults=[False])
registry = []


def name_of(function):
    return f"{function.__module__}.{function.__name__}"


def test(function):
    """Registers `function(t)`, where `t` is a fresh `Context`."""
    registry.append(Test(name_of(function), function, ()))
    return function


def cases(table, rare=()):
    """Registers `function(t, value)` for each {name: value}; a list names its own values.

    The cases in `rare` run only in a soak, or for a pattern that speaks of cases.
    """

    def register(function):
        named = table if isinstance(table, dict) else {str(value): value for value in table}
        for name, value in named.items():
            whole = f"{name_of(function)}:{name.replace(' ', '')}"
            registry.append(Test(whole, function, (value,), name in rare))
        return function

    return register


def select(patterns):
    def matches(test, pattern):
        if test.rare and not settings.soak and ":" not in pattern:
            return False
        return any(fnmatch.fnmatchcase(test.name, pattern + rest) for rest in ("", "[.:]*"))

    for pattern in patterns:
        if not any(matches(test, pattern) for test in registry):
            raise SystemExit(f"no test matches {pattern}; see --list")
    return [test for test in registry if any(matches(test, p) for p in patterns or ["*"])]


def time_out(*_):
    raise AssertionError("timed out")


def run_one(test):
    """Returns the verdict, the reason for a skip and the diagnostic lines."""
    context, verdict, reason, failures = Context(), "pass", "", []
    signal.alarm(settings.scale(900, 7200))
    try:
        test.function(context, *test.arguments)
        context.verify()
    except Skip as skip:
        verdict, reason = "skip", str(skip)
    except Exception:
        failures.append(traceback.format_exc(limit=-6))
    try:
        context.clean_up()
    except Exception:
        failures.append(traceback.format_exc(limit=-3))
    signal.alarm(0)
    if failures:
        verdict = "fail"
        failures += [f"dmesg: {line}" for line in context.messages[-12:]]
    return verdict, reason, "\n".join(context.notes + failures).splitlines()


def run_all(tests):
    signal.signal(signal.SIGALRM, time_out)
    totals, seconds = collections.Counter(), collections.Counter()
    print(f"KTAP version 1\n1..{len(tests)}")
    print(f"# driver {settings.driver}, seed {settings.seed}", flush=True)
    for number, test in enumerate(tests, 1):
        began = time.monotonic()
        verdict, reason, diagnostics = run_one(test)
        totals[verdict] += 1
        seconds[test.function.__module__] += time.monotonic() - began
        for line in diagnostics:
            print(f"# {line}")
        result = "not ok" if verdict == "fail" else "ok"
        directive = f" # SKIP {reason}" if verdict == "skip" else ""
        print(f"{result} {number} {test.name}{directive}", flush=True)
    print("# Seconds:", " ".join(f"{group}:{spent:.0f}" for group, spent in seconds.items()))
    print(
        f"# Totals: pass:{totals['pass']} fail:{totals['fail']} xfail:0 xpass:0"
        f" skip:{totals['skip']} error:0"
    )
    return 1 if totals["fail"] else 0
