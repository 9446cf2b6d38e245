"""What the three kinds of stored JSON share: a format version, and how damage is reported."""

import json
from typing import Any

from ratefit.errors import RatefitError

FORMAT_VERSION = 3


def parse_document(content: bytes, name: str) -> Any:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise damaged_file_error(name, f"it is not valid JSON ({str(error)[:80]})") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise damaged_file_error(name, "it has no valid `format_version`")
    if version > FORMAT_VERSION:
        raise RatefitError(
            f"{name} is in a newer format (version {version}) than this ratefit reads (up to {FORMAT_VERSION}).\n"
            "Upgrade ratefit, or fit the config again."
        )
    return document


def damaged_file_error(name: str, reason: object) -> RatefitError:
    return RatefitError(f"{name} is damaged: {reason}.\nRestore it from a copy, or fit the config again.")
