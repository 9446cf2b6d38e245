"""This module takes the policies and the claims as files or DataFrames, and fingerprints them to detect changes."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from ratefit.config.spec import Config
from ratefit.data.claims.read import read_claims_table
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.read_plan import TariffReader
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError
from ratefit.io.extract import Extract
from ratefit.io.files import file_fingerprints
from ratefit.parallel.context import current_executor
from ratefit.wording import in_section

DataInput = str | os.PathLike[str] | pd.DataFrame


class DataOverrides(NamedTuple):
    """The paths or DataFrames that a caller gives in place of a config's own files."""

    data: DataInput | None = None
    claims: DataInput | None = None
    # This gives the reader of any current tariff, for the config of a peril and its file.
    current_tariff: Callable[[Config, Extract], TariffReader | None] | None = None

    @property
    def frames(self) -> "DataOverrides":
        """The overrides that are DataFrames, with None in place of each path."""
        return DataOverrides(frame_or_none(self.data), frame_or_none(self.claims))

    def apply(self, config: Config) -> Config:
        """Return the config with its paths replaced by those that were given. A DataFrame leaves it unchanged."""
        if self.claims is not None and not config.claims_data:
            raise RatefitError(
                "A claims file needs `claims` in the config to say how it is joined, as `claims: {match: [policy]}`."
            )
        for section, field, data in (("data", "data", self.data), ("claims", "claims_data", self.claims)):
            if data is None or isinstance(data, pd.DataFrame):
                continue
            path = data_path(data)
            spec = replace(getattr(config, field), path=path, folder=Path())
            settings = {**config.settings, section: {**config.settings[section], "path": path}}
            config = replace(config, settings=settings, **{field: spec})
        return config


def frame_or_none(data: DataInput | None) -> pd.DataFrame | None:
    return data if isinstance(data, pd.DataFrame) else None


def refuse_frame_on_cluster(policies: DataInput | None) -> None:
    if isinstance(policies, pd.DataFrame) and current_executor().is_remote:
        raise RatefitError("Workers read the data for themselves, so a scheduler needs files, not a DataFrame.")


def data_path(data: object) -> str:
    """Return a path as text, or raise if the data is not a path."""
    if not isinstance(data, str | os.PathLike):
        raise RatefitError(f"Data is a path or a pandas DataFrame, not {type(data).__name__}.")
    return os.fsdecode(data)


def fingerprint(extract: Extract, frame: pd.DataFrame | None) -> str:
    """Return a SHA-256 of the DataFrame if there is one, or else of the extract's files."""
    return file_fingerprints(extract.files)[0] if frame is None else frame_fingerprint(frame)


def frame_fingerprint(frame: pd.DataFrame) -> str:
    """Return a SHA-256 of a DataFrame's column names and values, without its index."""
    digest = hashlib.sha256(str(list(frame.columns)).encode())
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_string_view(column.dtype.pyarrow_dtype):
            column = pd.Series(pa.array(column).to_pylist(), dtype=object)  # pandas cannot hash this type
        if column.dtype == object:
            column = column.astype(str)
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def read_claims_file(extract: Extract, roles: ColumnRoles) -> ClaimsTable:
    """Return the claims file that the roles join to, with any advice naming the config's section `claims`."""
    assert roles.join is not None
    with in_section("claims"):
        return read_claims_table(extract, roles)
