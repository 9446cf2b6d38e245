"""The policies and the claims, as files or DataFrames: opening them, and knowing them again."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ratefit.config.spec import Config
from ratefit.data.claims.read import read_claims_table
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError
from ratefit.io.extract import Extract
from ratefit.io.files import file_fingerprints
from ratefit.parallel.context import current_executor
from ratefit.wording import in_section

DataInput = str | os.PathLike[str] | pd.DataFrame


class DataOverrides(NamedTuple):
    """What a caller gives in place of a config's own files."""

    data: DataInput | None = None
    claims: DataInput | None = None

    @property
    def frames(self) -> "DataOverrides":
        return DataOverrides(*map(frame_of, self))

    def apply(self, config: Config) -> Config:
        if self.claims is not None and not config.claims_data:
            raise RatefitError(
                "A claims file needs `claims` in the config to say how it is joined, as `claims: {match: [policy]}`."
            )
        for key, field, given in (("data", "data", self.data), ("claims", "claims_data", self.claims)):
            if given is not None and frame_of(given) is None:
                spec = replace(getattr(config, field), path=(path := data_path(given)), folder=Path())
                settings = {**config.settings, key: {**config.settings[key], "path": path}}
                config = replace(config, settings=settings, **{field: spec})
        return config


def frame_of(data: DataInput | None) -> pd.DataFrame | None:
    return data if isinstance(data, pd.DataFrame) else None


def policies_frame(data: DataInput | None) -> pd.DataFrame | None:
    if (frame := frame_of(data)) is not None and current_executor().is_remote:
        raise RatefitError("Workers read the data for themselves, so a scheduler needs files, not a DataFrame.")
    return frame


def data_path(data: object) -> str:
    if not isinstance(data, str | os.PathLike):
        raise RatefitError(f"Data is a path or a pandas DataFrame, not {type(data).__name__}.")
    return os.fsdecode(data)


def fingerprint(extract: Extract, frame: pd.DataFrame | None) -> str:
    return file_fingerprints(extract.files)[0] if frame is None else frame_fingerprint(frame)


def frame_fingerprint(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256(str(list(frame.columns)).encode())
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        column = column.astype(str) if column.dtype == object else column
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def claims_table_of(extract: Extract, roles: ColumnRoles) -> ClaimsTable:
    assert roles.join is not None
    with in_section("claims"):
        return read_claims_table(extract, roles.join, roles.amount)
