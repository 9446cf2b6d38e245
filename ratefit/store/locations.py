"""Resolve which run folder a command means: the one that is named, the one of a config, or the last one fitted."""

import os
from contextlib import suppress
from pathlib import Path

from ratefit.config.spec import Config
from ratefit.errors import RatefitError
from ratefit.messages import log
from ratefit.store.atomic import atomic_write
from ratefit.store.run_folder import Manifest

_LAST_RUN_FILE = Path(".ratefit-last-run")
_DEFAULT_RESULTS_FOLDER = Path("results")


def config_output_folder(config: Config) -> Path:
    """Return the folder for a config's results: its `output`, or else `results/` and the config's name.

    Raise if that default folder holds the run of another config.
    """
    if config.output:
        return Path(os.path.normpath(config.output))
    if config.origin.path is None:
        raise RatefitError("Name the folder to save the run in, or set `output` in the config.")
    folder = _DEFAULT_RESULTS_FOLDER / Path(config.origin.name).stem
    manifest = Manifest.read(folder)
    if manifest.files and not manifest.is_made_by(folder, config.origin.path):
        other_config = os.path.normpath(folder / manifest.config) if manifest.config else "Python"
        raise RatefitError(
            f"{folder} holds a run made by another config ({other_config}).\n"
            f"Set `output` in {config.origin.name}, name another folder, or delete that folder."
        )
    return folder


def remember_last_run(folder: Path) -> None:
    """Record the folder in the working directory, as the default run of later commands."""
    # If the working directory cannot be written to, only this shortcut is lost.
    with suppress(OSError), atomic_write(_LAST_RUN_FILE) as temporary:
        temporary.write_bytes(os.fsencode(folder))


def find_run(path: Path | None) -> Path:
    """Return the run folder that a path stands for: that folder, the run of a config, or for None the last run."""
    if path is None:
        last_run = _read_last_run()
        if last_run is None:
            raise RatefitError(
                "No run has been fitted from this directory.\nRun `ratefit fit CONFIG` first, or name a run folder."
            )
        log.info("Using the last run, %s.", last_run)
        return last_run
    if not path.is_file():
        return path
    if path.suffix.lower() == ".json":  # A config may be JSON too, so the content decides.
        from ratefit.store.formats.plan_file import is_plan

        if is_plan(path.read_bytes()):
            raise RatefitError(
                f"{path} is a rating plan, which has no fitted model.\nName a run folder here. A plan goes with "
                "`predict`, `impact` and `export`, and in Python it is opened by `load_model`."
            )
    return _find_config_run(path)


def _find_config_run(config_file: Path) -> Path:
    """Return the first folder that this config made: the last run, its output folder, or `results/` beside it."""
    from ratefit.config.yaml_text import read_yaml

    settings = read_yaml(config_file)[0]
    output = settings.get("output") if isinstance(settings, dict) else None
    default_folder = _DEFAULT_RESULTS_FOLDER / config_file.stem
    output_folder = config_file.parent / os.path.expanduser(output) if isinstance(output, str) else default_folder
    for folder in (_read_last_run(), Path(os.path.normpath(output_folder)), config_file.parent / default_folder):
        if folder and Manifest.read(folder).is_made_by(folder, config_file.resolve()):
            return folder
    raise RatefitError(
        f"{config_file} has no run of its own in {output_folder}.\n"
        f"Run `ratefit fit {config_file}` first, or name a run folder."
    )


def _read_last_run() -> Path | None:
    if not _LAST_RUN_FILE.is_file():
        return None
    return Path(os.fsdecode(_LAST_RUN_FILE.read_bytes().strip(b"\r\n\0")))
