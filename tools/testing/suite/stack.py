# SPDX-License-Identifier: GPL-2.0
"""Finds the module's deepest chain of direct calls, in its x86-64 disassembly.

The kernel's frame size warning covers only C, and Rust puts large values on the stack unasked.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

# Half of the stack. The rest is for the VFS, indirect calls and the block layer.
LIMIT = 8192

SYMBOL = re.compile(r"[0-9a-f]+ <(.*)>:$")
GROWTH = re.compile(r"\bsub +\$(0x[0-9a-f]+),%rsp|\bpush\b")
CALL = re.compile(r"R_X86_64_PLT32\s+(.*)-0x4$|\b(?:call|jmp) +[0-9a-f]+ <([^+]*)>$")
WORD = 8


@dataclass
class Function:
    frame: int = WORD
    callees: set[str] = field(default_factory=set)


def parse(disassembly: str) -> dict[str, Function]:
    """Reads the output of `objdump --disassemble --reloc`."""
    functions: dict[str, Function] = {}
    current = Function()
    for line in disassembly.splitlines():
        if symbol := SYMBOL.match(line):
            current = functions[symbol[1]] = Function()
        elif growth := GROWTH.search(line):
            current.frame += int(growth[1], 16) if growth[1] else WORD
        elif call := CALL.search(line):
            current.callees.add(call[1] or call[2])
    return functions


def too_deep(disassembly: str) -> Iterator[str]:
    functions = parse(disassembly)
    chains: dict[str, tuple[int, list[str]]] = {}

    def deepest(name: str) -> tuple[int, list[str]]:
        if name in functions and name not in chains:
            chains[name] = 0, []
            function = functions[name]
            below, chain = max(map(deepest, function.callees), default=(0, []))
            chains[name] = function.frame + below, [f"{function.frame:6} {name}", *chain]
        return chains.get(name, (0, []))

    depth, chain = max(map(deepest, functions))
    if depth > LIMIT:
        yield f"these calls take {depth} bytes of stack, and the limit is {LIMIT}:"
        yield from chain
