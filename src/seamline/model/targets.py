"""Classes that a setting or a checkpoint names, and the modules that may be imported for them.

The notation is that of Hydra's `instantiate`, which would call anything that a file names, and
which segmenting must not import.
"""

import inspect
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from importlib import import_module
from typing import Any

from torch import nn

from seamline.checks import refusal
from seamline.errors import SeamlineError
from seamline.words import first_line

#: A name, or a mapping with a name or a class's dotted path under `_target_`, and its arguments.
Spec = str | dict[str, Any]

_TARGET = "_target_"
_NOT_ARGUMENTS = (_TARGET, "_partial_", "_convert_")
# These are imported in any case. What lies below them is not covered.
_ALWAYS_TRUSTED = ("torch.nn", "torch.optim", "torch.optim.lr_scheduler")


def target_of(spec: Spec) -> str:
    return spec if isinstance(spec, str) else spec[_TARGET]


def arguments_of(spec: Spec) -> dict[str, Any]:
    own = {} if isinstance(spec, str) else spec
    return {key: value for key, value in own.items() if key not in _NOT_ARGUMENTS}


def modules_in(value: object) -> Iterator[str]:
    """Those that building the specs in `value` would import, however deep they lie."""
    if isinstance(value, Mapping):
        module = str(value.get(_TARGET, "")).rpartition(".")[0]
        if module and module not in _ALWAYS_TRUSTED:
            yield module
        value = list(value.values())
    for each in value if isinstance(value, list | tuple) else ():
        yield from modules_in(each)


def trusted(trust: Any) -> list[str]:
    """What a user gave as `trust`, as a list of modules."""
    names = [trust] if isinstance(trust, str) else [] if trust is None else trust
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise refusal("trust", 'a list of modules, such as ["mine"]', trust)
    return list(names)


def check_trust(value: object, trust: Collection[str]) -> None:
    """Trust in a package covers its modules."""
    modules = list(dict.fromkeys(modules_in(value)))
    others = [it for it in modules if not any(f"{it}.".startswith(f"{own}.") for own in trust)]
    if others:
        raise SeamlineError(
            f"it needs code from {', '.join(map(repr, others))}, which importing would run. If you "
            f"trust that, add trust=[{','.join(modules)}] to the command, or trust={modules} in "
            "Python."
        )


def class_of(key: str, spec: Spec, names: Mapping[str, type], base: type) -> Any:
    """The subclass of `base` that the setting `key` asks for, checked against its arguments."""
    target = target_of(spec)
    is_name = isinstance(spec, str) or target in names or "." not in target
    found = names[target] if is_name else _imported(key, target)
    if not issubclass(found, base):
        raise SeamlineError(f"{key}: {target} must inherit from {base.__name__}.")
    _check_arguments(key, found, spec, None)
    return found


def build(key: str, cls: type, spec: Spec, *first: Any) -> Any:
    """`cls(*first, **arguments)`, with an object in place of each argument that has a target."""
    return cls(*first, **_argument(key, arguments_of(spec)))


def _argument(key: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_argument(key, each) for each in value]
    if not isinstance(value, dict):
        return value
    if _TARGET not in value:
        return {name: _argument(f"{key}.{name}", each) for name, each in value.items()}
    target = str(value[_TARGET])
    cls = _imported(key, target)
    # A trusted module has names for all that it imports, such as `subprocess.Popen`.
    is_own = cls.__module__.partition(".")[0] == target.partition(".")[0] != "torch"
    if not (is_own or issubclass(cls, nn.Module)):
        raise SeamlineError(f"{key}: {target} is neither a torch.nn.Module nor a class of yours.")
    if value.get("_partial_"):
        return partial(cls, **_argument(key, arguments_of(value)))
    _check_arguments(key, cls, value)
    return build(key, cls, value)


def _imported(key: str, target: str) -> type:
    module, _, name = target.rpartition(".")
    if not all(word.isidentifier() for word in [*module.split("."), name]):
        raise refusal(f"{key}._target_", "a module and a class, such as mine.Recurrent", target)
    try:
        found = getattr(import_module(module), name, None)
    except ImportError as error:
        is_absent = f"{module}.".startswith(f"{error.name}.")
        advice = " Run this from its folder, add that to PYTHONPATH, or install it." * is_absent
        raise SeamlineError(
            f"{key}: cannot import {module} ({first_line(error)}).{advice}"
        ) from None
    if not isinstance(found, type):
        raise SeamlineError(f"{key}: {module} has no class {name!r}.")
    return found


def _check_arguments(key: str, cls: type, spec: Spec, *first: Any) -> None:
    signature, arguments = inspect.signature(cls), arguments_of(spec)
    try:
        signature.bind_partial(*first, **arguments)  # a misspelt one, before the one that it misses
        signature.bind(*first, **arguments)
    except TypeError as error:
        taken = ", ".join(list(signature.parameters)[len(first) :]) or "none"
        raise SeamlineError(
            f"{key}: {target_of(spec)} cannot be built ({error}). Its arguments are: {taken}."
        ) from None
