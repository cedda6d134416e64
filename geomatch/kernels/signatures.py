"""A kernel and its argument types as a line of text, to compile it before it is called.

`usual_kernels/JOB.txt` has the lines of the kernels that an ordinary job calls, in that order.
`python -m tools.signatures` writes them. A line that is out of date costs only time.
"""

import importlib
import json
import pkgutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from geomatch.kernels.compilation import Request
from geomatch.kernels.fingerprint import extent

types: Any = importlib.import_module("numba.core.types")  # its stubs lack the tuple types
FOLDER = Path(__file__).with_name("usual_kernels")


def _name(value: Any) -> str:
    return f"{value.__module__}:{value.__qualname__}"


def _encoded(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return {_name(kind.instance_class): [_encoded(member) for member in kind.types]}
    if isinstance(kind, types.BaseTuple):
        return [_encoded(member) for member in kind.types]
    if isinstance(kind, types.Array):
        return f"{_encoded(kind.dtype)} {kind.ndim} {kind.layout} {'w' if kind.mutable else 'r'}"
    name = "boolean" if kind == types.boolean else str(kind)
    if getattr(types, name, None) != kind:
        raise LookupError(name)
    return name


def _decoded(form: Any) -> Any:
    if isinstance(form, dict):
        ((name, members),) = form.items()
        return types.BaseTuple.from_types(list(map(_decoded, members)), pkgutil.resolve_name(name))
    if isinstance(form, list):
        return types.BaseTuple.from_types(list(map(_decoded, form)))
    name, *array = form.split()
    if not array:
        return getattr(types, name)
    return types.Array(getattr(types, name), int(array[0]), array[1], readonly=array[2] == "r")


def describe(request: Request) -> str | None:
    """The line for a kernel, or None if it has an argument of an unusual type."""
    try:
        arguments = json.dumps(list(map(_encoded, request.arguments)), separators=(",", ":"))
    except LookupError:
        return None
    return f"{_name(request.function)} {arguments}"


def kernel_of(line: str) -> str:
    """The module and name in a line."""
    return line.partition(" ")[0]


def compile_described(line: str) -> None:
    """Compile or load the kernel of a line, unless the line is out of date."""
    name, _, arguments = line.partition(" ")
    with suppress(Exception):  # an error that matters comes again when the kernel is called
        pkgutil.resolve_name(name).compile(tuple(map(_decoded, json.loads(arguments))))


def size_of(line: str) -> int:
    """Roughly how much there is to compile for a line."""
    try:
        return extent(pkgutil.resolve_name(kernel_of(line)))
    except (ImportError, AttributeError):  # the line is out of date
        return 0


def lines_for(job: str) -> list[str]:
    """The lines of a job's usual kernels, or none if it has no list."""
    path = FOLDER / f"{job}.txt"
    return path.read_text().splitlines() if path.exists() else []
