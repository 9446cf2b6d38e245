"""`Section` is the base class of every mapping in a config."""

from typing import Any

from pydantic import BaseModel, model_validator

# The values of these keys may be any text, even "null".
LABEL_KEYS = ("base", "price_at", "unseen", "missing", "sheet")
YAML_NULLS = ("null", "Null", "NULL", "~")


class Section(BaseModel, extra="forbid"):
    """A mapping in a config, in which an unknown key is a fault and a key with no value is ignored."""

    @model_validator(mode="before")
    @classmethod
    def _remove_empty_keys(cls, section: Any) -> Any:
        if not isinstance(section, dict):
            return {} if section is None else section
        return {
            key: value for key, value in section.items() if key not in cls.model_fields or not _is_empty(key, value)
        }


def _is_empty(key: str, value: Any) -> bool:
    return value is None or (value in YAML_NULLS and key not in LABEL_KEYS)
