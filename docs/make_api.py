"""Writes api.md from the docstrings, as plain Markdown: python docs/make_api.py"""

import importlib
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

PAGE = Path(__file__).with_name("api.md")
PACKAGES = "", ".priors", ".diagnostics", ".plots", ".fem", ".problems.doping", ".problems.eit", ".problems.ct"
#: Types that public functions return, and that nobody needs to import.
RETURNED = (
    "driver.uncertainty.spread.Uncertainty",
    "batch.solve.Fits",
    "optim.history.Step",
    "optim.estimate.Estimate",
    "driver.compare.Comparison",
)


def signature(name, value):
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name not in ("self", "cls")]
    plain = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return re.sub(r"<function .*? at 0x\w+>", "…", f"{name}{inspect.Signature(plain)}")


def text(value):
    """The docstring, with its sections as lists."""
    parts = re.split(r"^(?:Args|Attributes):\n", inspect.getdoc(value), flags=re.MULTILINE)
    lists = [re.sub(r"^(\S+):", r"- `\1`:", textwrap.dedent(part), flags=re.MULTILINE) for part in parts[1:]]
    return "\n\n".join(part.strip("\n") for part in [parts[0], *lists])


def members(kind, listed):
    """Those with a docstring, inherited ones too unless their class has an entry of its own."""
    for base in kind.__mro__:
        if not base.__module__.startswith("torchlmk") or (base is not kind and base in listed):
            return
        for name, member in vars(base).items():
            is_property = isinstance(member, property | cached_property)
            if not name.startswith("_") and (is_property or inspect.isroutine(member)) and member.__doc__:
                title = name if is_property else signature(name, getattr(kind, name))
                yield f"**`{title}`** {text(member)}"


def entry(name, value, listed):
    yield f"### {name}"
    if not callable(value):
        yield f"    {value!r}"
        return
    is_class = inspect.isclass(value)
    is_own = not is_class or any(key in vars(value) for key in ("__init__", "_fields"))
    if is_own and not (is_class and "Attributes:" in value.__doc__ and "Args:" not in value.__doc__):
        yield "\n".join(textwrap.wrap(signature(name, value), 116, initial_indent=" " * 4, subsequent_indent=" " * 8))
    yield text(value)
    if is_class:
        yield from members(value, listed)


def page():
    modules = [importlib.import_module(f"torchlmk{package}") for package in PACKAGES]
    sections = {f"`{m.__name__}`": {name: getattr(m, name) for name in m.__all__} for m in modules}
    places = [f"torchlmk.{path}".rsplit(".", 1) for path in RETURNED]
    sections["Returned types"] = {name: getattr(importlib.import_module(module), name) for module, name in places}
    listed = [value for names in sections.values() for value in names.values()]
    blocks, seen = ["# API reference", "`python docs/make_api.py` writes this page from the docstrings."], []
    for title, names in sections.items():
        blocks.append(f"## {title}")
        for name, value in sorted(names.items(), key=lambda item: (inspect.isclass(item[1]), item[0])):
            blocks += [] if value in seen else entry(name, value, listed)
            seen.append(value)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
