"""A description of the public surface. It uses public names alone, so it runs on any release."""

import contextlib
import inspect
import io
import re
from importlib import metadata

import predthresh_jax as pt


def _parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def signatures():
    """The parameters of each public function, class and method. Fields and properties have none."""
    found = {}
    for prefix, module in [
        ("", pt),
        *((f"{name}.", getattr(pt, name)) for name in ("kernels", "closed_forms", "plots")),
    ]:
        for name in module.__all__:
            thing = getattr(module, name)
            is_error = inspect.isclass(thing) and issubclass(thing, Exception)
            found[prefix + name] = _parameters(thing) if callable(thing) and not is_error else []
            if inspect.isclass(thing) and not is_error:
                for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                    if not member.startswith("_"):
                        method = getattr(thing, member, None)
                        found[f"{name}.{member}"] = _parameters(method) if inspect.isroutine(method) else []
    found["Rule.__call__"] = _parameters(pt.Rule.__call__)
    return found


def _main():
    (entry,) = metadata.entry_points(group="console_scripts", name="predthresh")
    return inspect.getmodule(entry.load()).main


def printed_by(*arguments):
    """What the command writes to standard output."""
    with contextlib.redirect_stdout(io.StringIO()) as text:
        status = _main()([str(argument) for argument in arguments])
    assert status == 0
    return text.getvalue()


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        _main()([command, "--help"])
    return sorted(set(re.findall(r"--[a-z-]+\b", text.getvalue().split("\n\n")[0])))


def keys(content, prefix=""):
    """The paths to every value in parsed JSON."""
    if isinstance(content, dict):
        return {path for key, item in content.items() for path in {f"{prefix}/{key}", *keys(item, f"{prefix}/{key}")}}
    return {path for item in content for path in keys(item, prefix)} if isinstance(content, list) else set()
