# SPDX-License-Identifier: GPL-2.0
"""How figures are shown."""

from statistics import median


def verdict(goal: str, met: bool) -> str:
    return f"{goal}: {'met' if met else 'MISSED'}"


def spread(values: list[float]) -> str:
    return f"±{(max(values) - min(values)) / 2 / median(values):.0%}"


def timing(seconds: list[float]) -> str:
    return f"{median(seconds):8.3f} s {spread(seconds):>5}"


def heading(text: str) -> None:
    print(f"\n{text}:\n", flush=True)
