"""The surface that programs are written against, as text, and what a later one lacks of it.

A surface is sections of facts, each a name and perhaps a detail. Nothing here imports an internal module, so
it reads any release. As a program, it prints the sections that need no scan, for the public names in its
arguments.
"""

import ast
import contextlib
import dataclasses
import importlib
import inspect
import itertools
import json
import pkgutil
import runpy
import sys
import textwrap
import typing
from unittest import mock

from pydantic import BaseModel
from typer.core import TyperCommand, TyperGroup

REQUIRED = "required"


def to_text(surface):
    return "\n".join(
        f"[{section}]\n"
        + "".join(f"{name}: {detail}\n" if detail else f"{name}\n" for name, detail in facts.items())
        for section, facts in surface.items()
    )


def from_text(text):
    return {
        heading.strip("[]"): dict(line.partition(": ")[::2] for line in lines)
        for heading, *lines in map(str.splitlines, text.split("\n\n"))
    }


def breaches(released, current):
    """Of one section: what is gone or changed, and what a released program would have to add."""
    found = [f"{name} is gone" for name in released if name not in current]
    found += [
        f"{name} was {detail} and is {current[name]}"
        for name, detail in released.items()
        if name in current and not _is_kept(detail, current[name])
    ]
    found += [
        f"{name} is new, and required"
        for name, detail in current.items()
        if name not in released and detail.startswith(REQUIRED) and _owner(name) in released
    ]
    return found


def _owner(name):
    """The command of a flag, or the table of a key."""
    return name.rpartition(" " if " " in name else ".")[0]


def _is_kept(old, new):
    if old.startswith("(") and new.startswith("("):
        return _takes_the_same_calls(old, new)
    if old.startswith(REQUIRED):
        return old.partition("; ")[2] == new.partition("; ")[2]
    return old in ("", new)


def _takes_the_same_calls(old, new):
    (old_places, old_keywords, old_defaults), (places, keywords, defaults) = map(_parameters, (old, new))
    return (
        places[: len(old_places)] == old_places
        and old_keywords <= keywords
        and old_defaults.items() <= defaults.items()
        and {*places, *keywords} - {"*", "**"} <= {*old_places, *old_keywords, *defaults}
    )


def _parameters(signature):
    """The names by position, those by keyword, and the defaults. Variadic ones are * and **."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    places = [argument.arg for argument in found.posonlyargs + found.args]
    named = [argument.arg for argument in found.kwonlyargs]
    pairs = [
        *zip(reversed(places), reversed(found.defaults), strict=False),
        *zip(named, found.kw_defaults, strict=True),
    ]
    keywords = {*places[len(found.posonlyargs) :], *named, *["**"] * bool(found.kwarg)}
    return places + ["*"] * bool(found.vararg), keywords, {n: ast.unparse(d) for n, d in pairs if d}


def python(names):
    """Signatures, bases, methods and attributes of the dotted names that exist."""
    facts, known = {}, {"Exception", "ValueError", *(name.rpartition(".")[2] for name in names)}
    for name in names:
        try:
            thing = pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            continue
        if members := typing.get_args(thing):
            facts[name] = ""
            facts |= {f"{name} includes {each.__name__}": "" for each in members if each.__name__ in known}
        elif inspect.isclass(thing):
            facts[name] = "" if issubclass(thing, Exception) else _signature(thing, _internal_fields(thing))
            facts |= {f"{name} is a {b.__name__}": "" for b in thing.__mro__[1:] if b.__name__ in known}
            facts |= {f"{name}.{member}": detail for member, detail in _members(thing).items()}
        else:
            facts[name] = _signature(thing)
    return facts


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("knav")]
    names = {name for base in own for name in (*vars(base), *_assigned(base))}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, BaseModel):
        names = (names | set(cls.model_fields)) - set(dir(BaseModel))
    found = {}
    for name in sorted(names - _internal_fields(cls)):
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        if name.startswith("_") and name not in (
            "__call__",
            "__enter__",
            "__exit__",
            "__len__",
            "__matmul__",
        ):
            continue
        if not (is_method and (member.__doc__ or "").startswith("Internal")):
            found[name] = _signature(member) if is_method else ""
    return found


def _assigned(cls):
    """The attributes that a class's methods set."""
    return {
        node.attr
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }


def _internal_fields(cls):
    """The fields whose docstring begins with "Internal"."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    return {
        field.target.id
        for field, below in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and ast.unparse(below).lstrip("'\"").startswith("Internal")
    }


class _Source(str):
    __repr__ = str.__str__


def _signature(function, leaving_out=()):
    """Without annotations. A default that is no literal is `...`."""

    def plain(parameter):
        default = parameter.default
        if default is not parameter.empty:
            try:
                ast.literal_eval(repr(default))
            except (ValueError, SyntaxError):
                default = _Source("...")
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters
    return str(
        inspect.Signature([plain(each) for name, each in parameters.items() if name not in leaving_out])
    )


def commands():
    """Flags and arguments with their defaults and choices. Arguments go by position."""
    group, context = _helped()
    facts = _flags("knav", group)
    for name in group.list_commands(context):
        facts |= _flags(f"knav {name}", _helped(name)[0])
    return facts


def _helped(*words):
    """The Typer command that `knav WORDS --help` would describe, and its context."""
    asked = []

    def take(command, context, _):
        asked.append((command, context))

    with (
        mock.patch.object(TyperCommand, "format_help", take),
        mock.patch.object(TyperGroup, "format_help", take),
        mock.patch.object(sys, "argv", ["knav", *words, "--help"]),
        contextlib.redirect_stdout(sys.stderr),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("knav_server", run_name="__main__")
    return asked[0]


def _flags(name, command):
    facts, place = {name: ""}, 0
    for parameter in command.params:
        spellings = parameter.opts + parameter.secondary_opts
        if parameter.param_type_name == "argument":
            spellings = [f"argument-{(place := place + 1)}"]
        notes = [REQUIRED if parameter.required else _value(parameter.default)]
        notes += ["switch"] * getattr(parameter, "is_flag", False) + ["repeatable"] * parameter.multiple
        notes += [f"{parameter.nargs} values".replace("-1", "many")] * (parameter.nargs != 1)
        kind = getattr(parameter, "type_descriptor", None) or parameter.type  # by Typer's version
        choices = [getattr(choice, "value", choice) for choice in getattr(kind, "choices", None) or ()]
        for spelling in spellings:
            facts[f"{name} {spelling}"] = "; ".join(notes)
            facts |= {f"{name} {spelling} = {choice}": "" for choice in choices}
    return facts


def _value(default):
    """The same text for 1 and 1.0."""
    text = json.dumps(default, default=lambda each: str(getattr(each, "value", each)))
    return json.dumps(json.loads(text, parse_float=lambda x: int(float(x)) if x.endswith(".0") else float(x)))


def configuration():
    """Keys with their defaults and choices, from the model that has the top-level tables."""
    importlib.import_module("knav_server.gadgetron")  # it reads configurations, so it loads their model
    models = [BaseModel]
    for model in models:
        models += model.__subclasses__()
    whole = [model for model in models[1:] if {"version", "input", "motion"} <= set(model.model_fields)]
    return dict(_keys(max(whole, key=lambda model: len(model.model_fields))))


def _keys(model, prefix=""):
    for name, field in model.model_fields.items():
        key, kinds = prefix + name, list(_kinds(field.annotation))
        tables = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, BaseModel)]
        if field.is_required():
            yield key, REQUIRED
        else:
            yield key, "" if tables else _value(field.get_default(call_default_factory=True))
        for kind in kinds:
            if typing.get_origin(kind) is typing.Literal:
                yield from ((f"{key} = {choice}", "") for choice in typing.get_args(kind))
        for table in tables:
            yield from _keys(table, f"{key}.")


def _kinds(annotation):
    yield annotation
    for inner in typing.get_args(annotation):
        yield from _kinds(inner)


def json_keys(value, prefix=""):
    """The dotted path of every key, through objects and lists."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from json_keys(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(inner, prefix)


if __name__ == "__main__":
    sections = {"python": python(sys.argv[1:]), "commands": commands()}
    print(to_text(sections | {"configuration": configuration()}), end="")
