"""A Ray job runs in a temporary copy of its working folder. Results must not be written there."""

import os
from pathlib import Path

from pc_rllib.storage import Folder, is_uri, open_folder


def in_ray_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ or "working_dir_files" in Path.cwd().parts


def _lasting(relative: str | Path) -> Folder:
    return open_folder(os.environ.get("PC_RLLIB_RUNS") or Path.home() / "pc-rllib-runs") / Path(relative).as_posix()


def _is_relative_in_job(location: str | Path) -> bool:
    return in_ray_job() and not is_uri(location) and not Path(location).expanduser().is_absolute()


def output_folder(out: str | Path) -> Folder:
    return _lasting(out) if _is_relative_in_job(out) else open_folder(out)


def input_folder(location: str | Path) -> Folder:
    """What was uploaded with the job, or else what an earlier job wrote under the same relative name."""
    return open_folder(location) if not is_uri(location) and Path(location).exists() else output_folder(location)
