"""A folder on this machine or behind a URI, whose files are replaced whole or not at all."""

import contextlib
import json
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import filelock
from pyarrow import ArrowException
from pyarrow.fs import FileSelector, FileSystem, LocalFileSystem

from pc_rllib.errors import InputError, RunError

_LOCK = ".lock"
_RENEW_S = 5.0
_LEASE_S = 20.0


def json_bytes(content: Any) -> bytes:
    return (json.dumps(content, indent=1, ensure_ascii=False) + "\n").encode()


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)


@dataclass(frozen=True)
class Folder:
    filesystem: Any
    path: str  # within the filesystem
    label: str  # for messages, with no credentials

    def __str__(self) -> str:
        return self.label

    def __truediv__(self, name: str) -> "Folder":
        return replace(self, path=f"{self.path}/{name}", label=f"{self.label}/{name}".removeprefix("./"))

    @property
    def local_path(self) -> Path | None:
        return Path(self.path) if self.filesystem.type_name == "local" else None

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        try:
            with self.filesystem.open_input_stream(f"{self.path}/{name}", compression=None) as file:
                return bytes(file.read())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"{self / name}: cannot be read: {_cause(error)}") from None

    def _put(self, target: str, content: bytes) -> None:
        with self.filesystem.open_output_stream(target, compression=None) as file:
            file.write(content)

    def _replace(self, name: str, content: bytes) -> None:
        target = f"{self.path}/{name}"
        if self.filesystem.type_name in ("s3", "gcs"):  # an object store shows a file only once it is whole
            return self._put(target, content)
        parent = target.rpartition("/")[0]
        self.filesystem.create_dir(parent)
        # TensorBoard reads any file with "tfevents" in its name, so a draft must not carry the target's.
        draft = f"{parent}/.draft-{uuid.uuid4().hex}"
        try:
            self._put(draft, content)
            if self.local_path:  # or a power cut could leave the new name on an empty file
                with Path(draft).open("rb") as file:
                    os.fsync(file.fileno())
            self.filesystem.move(draft, target)
        finally:
            with contextlib.suppress(OSError):
                self.filesystem.delete_file(draft)

    def write(self, name: str, content: bytes) -> None:
        try:
            # A stream cannot be abandoned: closing it stores what it has. Ctrl-C reaches only the main thread.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(self._replace, name, content).result()
        except OSError as error:
            raise RunError(
                f"{self / name}: cannot be written: {_cause(error)}. What was stored before is intact"
            ) from None

    def write_json(self, name: str, content: Any) -> None:
        self.write(name, json_bytes(content))

    def read_json(self, name: str, format_version: int) -> dict[str, Any] | None:
        """A JSON object that carries its format's version, this one or an earlier. None if there is no such file."""
        data = self.read(name)
        if data is None:
            return None
        try:
            content: dict[str, Any] = json.loads(data)
            version = content["format_version"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{self / name}: is damaged, or was not written by pc-rllib") from None
        if version not in range(1, format_version + 1):
            raise InputError(f"{self / name}: format_version: {version!r} needs a newer pc-rllib")
        return content

    def entries(self, recursive: bool = False) -> list[Any]:
        """pyarrow's `FileInfo` of each. A folder that does not exist has none."""
        try:
            return list(self.filesystem.get_file_info(FileSelector(self.path, recursive=recursive)))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self}: cannot be used as a folder: {_cause(error)}") from None

    def names(self) -> list[str]:
        return sorted(entry.base_name for entry in self.entries() if not entry.base_name.startswith("."))

    def delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.delete_file(f"{self.path}/{name}")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep every other command out of the folder. The system drops a local lock with its process."""
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(
                    filelock.FileLock(self.local_path / _LOCK, blocking=False) if self.local_path else _leased(self)
                )
            except TimeoutError:
                raise InputError(f"{self}: another pc-rllib command is using this folder") from None
            except OSError as error:
                raise InputError(f"{self}: cannot be written to: {_cause(error)}") from None
            except RunError as error:
                raise InputError(str(error)) from None
            yield


def _wait_out_lease(folder: Folder) -> None:
    """A live holder keeps changing the lease. Watching it needs no agreement between clocks."""
    lease = folder.read(_LOCK)
    deadline = time.monotonic() + _LEASE_S
    while lease is not None and time.monotonic() < deadline:
        time.sleep(1)
        before, lease = lease, folder.read(_LOCK)
        if lease not in (before, None):
            raise TimeoutError


@contextlib.contextmanager
def _leased(folder: Folder) -> Iterator[None]:
    """An object store has no locks, so the holder keeps rewriting a file."""
    holder = f"{socket.gethostname()} {uuid.uuid4().hex}".encode()
    released = threading.Event()

    def renew() -> None:
        while not released.wait(_RENEW_S):
            with contextlib.suppress(RunError):
                folder.write(_LOCK, holder + f" {time.time()}".encode())

    _wait_out_lease(folder)
    folder.write(_LOCK, holder)
    time.sleep(1)  # of two commands that start together, the later write wins
    if folder.read(_LOCK) != holder:
        raise TimeoutError
    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        with contextlib.suppress(OSError):
            folder.delete(_LOCK)


def is_uri(location: str | Path) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", str(location)) is not None


def public_name(uri: str) -> str:
    """With neither credentials nor options."""
    parts = urlsplit(uri)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip("/")


def open_folder(location: str | Path | Folder) -> Folder:
    if isinstance(location, Folder):
        return location
    text = str(location)
    if not text:
        raise InputError("a folder's name is empty")
    if not is_uri(text) or text.startswith("file:"):
        path = Path(unquote(urlsplit(text).path) if is_uri(text) else text).expanduser()
        return Folder(LocalFileSystem(), str(path.absolute()), str(path))
    label = public_name(text)
    try:
        filesystem, remote_path = FileSystem.from_uri(text)
    except (OSError, ValueError, ArrowException) as error:
        raise InputError(f"{label}: cannot be opened: {str(error).replace(text, label)}") from None
    return Folder(filesystem, remote_path.rstrip("/"), label)
