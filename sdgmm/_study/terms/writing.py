"""Write a study file that reads back as the same document, with its tables and keys in the same order."""

import json
import re
from typing import Any

# Each entry of these tables gets a heading of its own.
_OF_TABLES = ("models", "tables", "parties")


def as_toml(document: dict[str, Any]) -> str:
    """Return the text of a document that `terms_of` has accepted."""
    text = _entries({key: value for key, value in document.items() if not isinstance(value, dict)})
    for key, table in document.items():
        if key in _OF_TABLES:
            text += "".join(f"\n[{key}.{_key(name)}]\n{_entries(own)}" for name, own in table.items())
        elif isinstance(table, dict):
            text += f"\n[{key}]\n{_entries(table)}"
    return text


def _entries(table: dict[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
