"""Write the manual's reference for keys and commands from the code: `python docs/reference.py`.

Each page keeps what stands above `MARK`. A key's text is the docstring under its field, and an option's is
its help.
"""

import ast
import dataclasses
import inspect
import json
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from knav_server.commands import COMMANDS, make_app
from knav_server.config.tables import Config
from knav_sim import effects

DOCS = Path(__file__).parent
MARK = "<!-- The rest is generated from the code by `python docs/reference.py`. -->\n"


def descriptions(kind: type) -> dict[str, str]:
    """Return the docstring under each field of a class, its inherited fields included."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("knav"):
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
            for statement, following in pairwise(definition.body):
                match statement, following:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[name] = " ".join(text.split())
    return found


def _parts(annotation: Any) -> Iterator[Any]:
    """Yield a type and all the types within it."""
    yield annotation
    for inner in get_args(annotation):
        yield from _parts(inner)


def _subtable(field: FieldInfo) -> type[BaseModel] | None:
    kinds = (part for part in _parts(field.annotation) if isinstance(part, type))
    return next((kind for kind in kinds if issubclass(kind, BaseModel)), None)


def _key(name: str, field: FieldInfo, text: str) -> str:
    if field.is_required():
        head = f"`{name}` (required)"
    elif field.default is None or field.default_factory:
        head = f"`{name}`"
    else:
        head = f"`{name} = {json.dumps(field.default)}`"
    literals = [part for part in _parts(field.annotation) if get_origin(part) is Literal]
    choices = [f"`{choice}`" for literal in literals for choice in get_args(literal)]
    if not all(choice in text for choice in choices):
        text += f" Values: {', '.join(choices)}."
    return f"- {head}: {text}"


def _tables(parent: type[BaseModel], path: tuple[str, ...] = ()) -> Iterator[str]:
    for name, field in parent.model_fields.items():
        if table := _subtable(field):
            title = f"[{'.'.join((*path, name))}]"
            if any(get_origin(part) is list for part in _parts(field.annotation)):
                title = f"[{title}]"
            yield f"\n{'#' * (2 + len(path))} `{title}`\n"
            texts = descriptions(table)
            for key, each in table.model_fields.items():
                if key not in texts:
                    raise LookupError(f"the key {key} of {title} needs a docstring under its field")
                yield _key(key, each, texts[key])
            yield from _tables(table, (*path, name))


def configuration() -> Iterator[str]:
    return _tables(Config)


def _parameter(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"- `{parameter.metavar}`: {parameter.help}"
    head = f"`{' '.join(filter(None, [parameter.opts[0], parameter.metavar]))}`"
    if parameter.secondary_opts:
        on, off = parameter.opts[0], parameter.secondary_opts[0]
        head = f"`{on}` (default), `{off}`" if parameter.default else f"`{on}`, `{off}` (default)"
    elif parameter.required:
        head += " (required)"
    elif parameter.default is not None and not parameter.is_flag:
        values = parameter.default if isinstance(parameter.default, tuple) else [parameter.default]
        shown = " ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        head += f" (`{shown}`)"
    return f"- {head}: {parameter.help}"


def _effects() -> Iterator[str]:
    yield "\n### Effects\n"
    yield "`--effect NAME=VALUE` takes these names. Each is off unless it is named, or set by a preset.\n"
    texts = descriptions(effects.Effects)
    presets = {"typical": dataclasses.asdict(effects.TYPICAL), "hardware": effects.HARDWARE}
    for field in dataclasses.fields(effects.Effects):
        name = field.name
        notes = [f"{values[name]:g} in `{preset}`" for preset, values in presets.items() if values.get(name)]
        notes += ["needs `--bloch`"] * (name in effects.BLOCH_ONLY)
        notes += ["not with `--bloch`"] * (name in effects.FAST_ONLY)
        yield f"- `{name}`{' (' + '; '.join(notes) + ')' if notes else ''}: {texts[name]}"


def commands() -> Iterator[str]:
    for name, summary in COMMANDS.items():
        yield f"\n## `knav {name}`\n\n{summary}\n"
        command = typer.main.get_command(make_app(name)).commands[name]
        yield from (_parameter(parameter) for parameter in command.params if not parameter.hidden)
        if name == "simulate":
            yield from _effects()


PAGES = {"configuration": configuration, "commands": commands}


def renewed(page: str) -> str:
    """Return a page's text as the code has it now."""
    written = (DOCS / f"{page}.md").read_text(encoding="utf-8").partition(MARK)[0]
    return written + MARK + "\n".join(PAGES[page]()) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        (DOCS / f"{page}.md").write_text(renewed(page), encoding="utf-8")
