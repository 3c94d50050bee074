"""How many kernels does a search launch in a row under an accelerator's plan? This also runs on release 4a44304.

Programs are compiled for this machine's device and not run. Each fusion or other operation counts as a kernel. A loop
whose length only its data decide counts as one pass, and a branch as its shorter side.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
INSTRUCTION = re.compile(r"= (?:\(.*?\)|\S+) ([a-z-]+)\(")


@cache
def kernels_in(text: str, outer_steps: int = 1) -> int:
    """In a compiled program. `outer_steps` is the length of its outermost loop, if that is one of its arguments."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def count(name: str, unknown_steps: int) -> int:
        kernels = 0
        for line in bodies[name].splitlines():
            operation = INSTRUCTION.search(line)[1]
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                inner = re.findall(r"(?:condition|body)=%([\w.-]+)", line)
                kernels += (int(known[1]) if known else unknown_steps) * sum(count(each, 1) for each in inner)
            elif operation == "conditional":
                kernels += min(count(each, 1) for each in re.findall(r"%([\w.-]+)", line.split("computation", 1)[1]))
            elif operation == "call":
                kernels += count(re.search(r"to_apply=%([\w.-]+)", line)[1], unknown_steps)
            elif operation not in FREE:
                kernels += 1
        return kernels

    return count(re.search(r"^ENTRY %(\S+)", text, re.M)[1], outer_steps)


def launched(call: Callable[[], object]) -> dict[str, float]:
    """The kernels in a row, and the most GiB that any of the programs plans."""
    from predthresh_jax._devices import runtime

    compiled: dict[tuple, Any] = {}
    texts: dict[tuple, str] = {}
    counts: list[int] = []  # a list, which threads can add to safely

    def count_instead(program: Any, shared: Any, group: Any) -> Any:
        key = (program, str(jax.tree.map(np.shape, (shared, group))))
        if key not in compiled:
            compiled[key] = program.jitted.lower(shared, group).compile()
            texts[key] = compiled[key].as_text()
        is_released_walk = program.jitted.__name__ == "_walk"  # whose fourth shared argument is its number of steps
        counts.append(kernels_in(texts[key], int(shared[3]) if is_released_walk else 1))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), compiled[key].out_info)

    runtime.Program.__call__ = count_instead
    call()
    plans = [program.memory_analysis() for program in compiled.values()]
    largest = max(plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes for plan in plans)
    return {"kernels": sum(counts), "planned GiB": largest / 2**30}
