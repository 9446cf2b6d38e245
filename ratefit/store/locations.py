"""Which folder a command means: the one named, the one a config makes, or the last one fitted."""

import os
from contextlib import suppress
from pathlib import Path

from ratefit.config.spec import Config
from ratefit.errors import RatefitError
from ratefit.messages import log
from ratefit.store.atomic import atomic_write
from ratefit.store.run_folder import Manifest

_LAST_RUN, _RESULTS = Path(".ratefit-last-run"), Path("results")


def config_output_folder(config: Config) -> Path:
    """Where a config's results go. A default folder is never taken over from another config."""
    if config.output:
        return Path(os.path.normpath(config.output))
    if config.origin.path is None:
        raise RatefitError("Name the folder to save the run in, or set `output` in the config.")
    folder = _RESULTS / Path(config.origin.name).stem
    manifest = Manifest.read(folder)
    if manifest.files and not manifest.is_made_by(folder, config.origin.path):
        other = os.path.normpath(folder / manifest.config) if manifest.config else "Python"
        raise RatefitError(
            f"{folder} holds a run made by another config ({other}).\n"
            f"Set `output` in {config.origin.name}, name another folder, or delete that folder."
        )
    return folder


def remember_last_run(folder: Path) -> None:
    # A working directory that cannot be written to only loses the shortcut.
    with suppress(OSError), atomic_write(_LAST_RUN) as temporary:
        temporary.write_bytes(os.fsencode(folder))


def find_run(given: Path | None) -> Path:
    if given is None:
        last = _last_run()
        if last is None:
            raise RatefitError(
                "No run has been fitted from this directory.\nRun `ratefit fit CONFIG` first, or name a run folder."
            )
        log.info("Using the last run, %s.", last)
        return last
    if not given.is_file():
        return given
    if given.suffix.lower() == ".json":  # a config may be JSON too
        from ratefit.store.formats.plan_file import is_plan

        if is_plan(given.read_bytes()):
            raise RatefitError(
                f"{given} is a rating plan, which has no fitted model.\nName a run folder here. A plan goes with "
                "`predict`, `impact` and `export`, and in Python it is opened by `load_model`."
            )
    from ratefit.config.yaml_text import read_yaml

    tree = read_yaml(given)[0]
    output = tree.get("output") if isinstance(tree, dict) else None
    own = given.parent / os.path.expanduser(output) if isinstance(output, str) else _RESULTS / given.stem
    for folder in filter(None, (_last_run(), Path(os.path.normpath(own)), given.parent / _RESULTS / given.stem)):
        if Manifest.read(folder).is_made_by(folder, given.resolve()):
            return folder
    raise RatefitError(
        f"{given} has no run of its own in {own}.\nRun `ratefit fit {given}` first, or name a run folder."
    )


def _last_run() -> Path | None:
    return Path(os.fsdecode(_LAST_RUN.read_bytes().strip(b"\r\n\0"))) if _LAST_RUN.is_file() else None
