"""Where outputs go and inputs are found. A Ray job runs in a temporary copy of its working folder."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlsplit, urlunsplit

from pc_rllib.errors import InputError
from pc_rllib.files.storage import Folder, is_uri, open_folder

_MAX_FETCHED_BYTES = 1_000_000_000
_MAX_FETCHED_FILES = 2_000

_fetched_from: dict[Path, Folder] = {}


def in_ray_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ or "working_dir_files" in Path.cwd().parts


def _lasting(relative: str | Path) -> str:
    root, tail = os.environ.get("PC_RLLIB_RUNS") or str(Path.home() / "pc-rllib-runs"), Path(relative).as_posix()
    if not is_uri(root):
        return str(Path(root) / tail)
    parts = urlsplit(root)
    return urlunsplit(parts._replace(path=f"{parts.path.rstrip('/')}/{tail}"))


def _is_relative_in_job(location: str | Path) -> bool:
    return in_ray_job() and not is_uri(location) and not Path(location).expanduser().is_absolute()


def output_folder(out: str | Path) -> Folder:
    return open_folder(_lasting(out) if _is_relative_in_job(out) else out)


def lasting_if_missing(uploaded: Path, written: str) -> Path | str:
    """What was uploaded with the job, or else what an earlier job wrote under the same relative name."""
    return _lasting(written) if _is_relative_in_job(written) and not uploaded.exists() else uploaded


def input_folder(location: str | Path) -> Folder:
    return open_folder(location if is_uri(location) else lasting_if_missing(Path(location), str(location)))


def fetched(uri: str) -> Path:
    """A copy of the file on this machine, for as long as the process runs."""
    parts = urlsplit(uri)
    parent, _, name = parts.path.rpartition("/")
    folder = open_folder(urlunsplit(parts._replace(path=parent)))
    if folder.local_path:
        return folder.local_path / unquote(name)
    content = folder.read(name) if name else None
    if content is None:
        raise InputError(f"{folder / name}: no such file")
    here = Path(tempfile.mkdtemp(prefix="pc-rllib-fetched-")).resolve()
    atexit.register(shutil.rmtree, here, ignore_errors=True)
    _fetched_from[here] = folder
    (here / name).write_bytes(content)
    return here / name


def fetch_beside(path: Path, base: Path) -> None:
    """If `base` is where a file was fetched to, bring the folder of `path` too, since SUMO's files name each other."""
    if (remote := _fetched_from.get(base)) is None or path.exists() or not path.resolve().is_relative_to(base):
        return
    parent = path.resolve().parent if path.suffix else path.resolve()
    if parent == base and path.suffix != ".sumocfg" and (content := remote.read(path.name)) is not None:
        path.write_bytes(content)
        return
    for part in parent.relative_to(base).parts:
        remote = remote / part
    files = (entry for entry in remote.entries(recursive=True) if entry.is_file)
    sizes = {file.path.removeprefix(f"{remote.path}/"): file.size for file in files}
    if len(sizes) > _MAX_FETCHED_FILES or sum(sizes.values()) > _MAX_FETCHED_BYTES:
        raise InputError(
            f"{remote}: is over the limit of {_MAX_FETCHED_FILES:,} files or {_MAX_FETCHED_BYTES:,} bytes to fetch;"
            " give the city a folder of its own"
        )
    for name in sizes:
        if (target := (parent / name).resolve()).is_relative_to(parent):
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(remote.read(name) or b"")


def is_temporary(path: Path) -> bool:
    """Whether a later command could not count on finding it."""
    return "working_dir_files" in path.parts or any(map(path.is_relative_to, _fetched_from))
