"""A user's script that chooses among several devices, and prints where the programs ran for each way to choose."""

import json

import jax

import predthresh_jax as pt
from predthresh_jax._devices import runtime, threads

used = set()
call = runtime.Program.__call__


def note_devices(program, shared, group):
    result = call(program, shared, group)
    used.update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
    return result


def value(_=None):
    problem = pt.Problem([0, 1], [0.3, 0.5], states=pt.States(9), sample=pt.Stratified([3, 2]))
    return pt.max_regret(problem, pt.Linear(), chunk_size=20).value


def outcome():
    """Of calls in this thread, and in both kinds of worker."""
    used.clear()
    values = [value(), *threads.side_by_side(value, range(2), 2), *threads.in_order(value, range(3), 2)]
    return {"used": sorted(used), "values": values}


if __name__ == "__main__":
    runtime.Program.__call__ = note_devices
    results = {}
    with jax.default_device(jax.devices()[2]):
        results["context"] = outcome()
    results["none"] = outcome()
    jax.config.update("jax_default_device", jax.devices()[1])
    results["option"] = outcome()
    with jax.default_device("cpu"):
        results["platform"] = outcome()
    print(json.dumps({"devices": jax.device_count(), "results": results}))
