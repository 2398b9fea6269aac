"""What a client asks for: a preset, and keys to override, by name, as XML properties or as JSON."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from knav.errors import InputError
from knav_server.config.loading import load_config, presets, validate
from knav_server.config.parsing import NotTomlError, check_size, parse_json, parse_toml
from knav_server.config.tables import Config
from knav_server.formats.mrd.markup import parse_xml
from knav_server.formats.mrd.messages import Id, Text
from knav_server.formats.typed import naming
from knav_server.system.files import Folder
from knav_server.system.notices import give_notice

_CHOOSERS = ("config", "preset")
_EMPTY_DOCUMENT = '<?xml version="1.0"?>'


def read_request(message: Text) -> dict[str, Any]:
    """Return a message's settings by name, which are none if it is some other text."""
    text = message.text.strip()
    if text.startswith("{"):
        with naming("the client's parameters"):
            check_size(found := parse_json(text))
        found = found.get("parameters", found)
        return found if isinstance(found, dict) else {}
    if message.id == Id.TEXT:
        return {}
    root = _xml(message)
    if root is None:
        return {} if text == _EMPTY_DOCUMENT else {"config": text}
    # A whole chain, sent straight to knav, has knav's properties in its <external> node.
    inner = root.find(".//{*}external/{*}configuration")
    return {
        item.get("name") or item.findtext("{*}name", ""): item.get("value") or item.findtext("{*}value", "")
        for item in (root if inner is None else inner).iterfind("{*}property")
    }


def is_from_gadgetron(message: Text) -> bool:
    """Return whether a message is Gadgetron's.

    That opens with its node's <configuration> or an empty document.
    """
    root = _xml(message)
    if message.id != Id.CONFIG_TEXT or message.terminated:
        return False
    if root is None:
        return message.text.strip() == _EMPTY_DOCUMENT
    inner = root.tag == "configuration" and root.find("stream") is None
    return inner and (message.text.startswith("<?xml") or root.find("property") is not None)


def apply_request(config: Config, request: Mapping[str, Any], *, trusted: bool = False) -> Config:
    """Return the configuration with a client's preset and overrides.

    Unless it is `trusted`, a request can make the server neither read a file nor run code.
    """
    for name in (str(request[key]).strip() for key in _CHOOSERS if request.get(key)):
        if trusted:
            config = load_config(name)
        elif preset := presets().get(name.removesuffix(".toml")):
            config = load_config(str(preset))
        else:
            give_notice(f"the client asked for {name!r:.60}, which is no preset; using --config")
    if ignored := [key for key in request if "." not in key and key not in _CHOOSERS]:
        give_notice(f"the client's {', '.join(ignored):.200} ignored; knav's keys look like motion.discard")
    overrides = {key: value for key, value in request.items() if "." in key}
    if not overrides:
        return config
    tables = config.model_dump(exclude_unset=True)
    own = Folder(Path())
    validate(tables, own)
    for key, value in overrides.items():
        table, _, name = key.partition(".")
        if table == "gadgets" or not isinstance(tables.setdefault(table, {}), dict):
            raise InputError(f"a client may not set {key:.60}")
        with naming(f"the client's {key:.60}"):
            tables[table][name] = _typed(value)
    try:
        return validate(tables, Folder(Path(), None if trusted else own.named))
    except InputError as error:
        raise InputError(f"in the client's settings: {error}") from None


def _xml(message: Text) -> ElementTree.Element | None:
    try:
        return parse_xml(message.raw)
    except ElementTree.ParseError:
        return None


def _typed(value: Any) -> Any:
    """Return text as a TOML value if it is one, so that other text needs no quotes."""
    try:
        return parse_toml(f"value = {value}")["value"] if isinstance(value, str) else value
    except NotTomlError:
        return value
