"""`init`: a config to start from. It never overwrites."""

import os
from collections.abc import Mapping
from pathlib import Path

from ratefit.api import example
from ratefit.api.drafting import draft_config
from ratefit.errors import RatefitError
from ratefit.reading.spec import DataSpec
from ratefit.store.atomic import replacing
from ratefit.store.tables import csv_bytes

CONFIG = Path("config.yaml")


def init_example() -> list[Path]:
    config = example.CONFIG.format(data=example.DATA_NAME).encode()
    return _create({Path(example.DATA_NAME): csv_bytes(example.simulate_motor()), CONFIG: config})


def init_from(spec: DataSpec) -> list[Path]:
    _refuse_existing(CONFIG)
    return _create({CONFIG: draft_config(spec).encode()})


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise RatefitError(f"{path} already exists, and `init` never overwrites.\nRename it, or use another directory.")


def _create(files: Mapping[Path, bytes]) -> list[Path]:
    for path in reversed(list(files)):
        _refuse_existing(path)
    for path, content in files.items():
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    return list(files)
