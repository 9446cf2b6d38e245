"""Parse what `run.json`, `manifest.json`, `impact.json` and model files share: a JSON object with a format version."""

import json
from typing import Any

from ratefit.errors import RatefitError

FORMAT_VERSION = 3  # Any change to what is stored raises this, and older files are migrated when they are read.


def parse_document(content: bytes, file_name: str) -> Any:
    """Return the JSON object in a stored file, or raise if the file is damaged or is in a newer format."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise damaged_file_error(file_name, f"it is not valid JSON ({str(error)[:80]})") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise damaged_file_error(file_name, "it has no valid `format_version`")
    if version > FORMAT_VERSION:
        raise RatefitError(
            f"{file_name} is in a newer format (version {version}) than this ratefit reads (up to {FORMAT_VERSION}).\n"
            "Upgrade ratefit, or fit the config again."
        )
    return document


def damaged_file_error(file_name: str, reason: object) -> RatefitError:
    return RatefitError(f"{file_name} is damaged: {reason}.\nRestore it from a copy, or fit the config again.")
