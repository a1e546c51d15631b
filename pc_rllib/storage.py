"""A folder on this machine or behind a URI, whose files are replaced whole or not at all."""

import contextlib
import json
import os
import re
import socket
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from pc_rllib.errors import InputError, RunError

_LOCK = ".lock"
_DRAFT = ".draft-"


def json_bytes(content: Any) -> bytes:
    return (json.dumps(content, indent=1, ensure_ascii=False) + "\n").encode()


class Folder(ABC):
    @abstractmethod
    def __truediv__(self, name: str) -> "Folder": ...

    @abstractmethod
    def _read(self, name: str) -> bytes: ...

    @abstractmethod
    def _write(self, name: str, content: bytes) -> None: ...

    @abstractmethod
    def _names(self) -> list[str]: ...

    @abstractmethod
    def delete(self, name: str) -> None: ...

    @abstractmethod
    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keep every other command out of the folder."""

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        try:
            return self._read(name)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"{self / name}: cannot be read: {error.strerror or error}") from None

    def write(self, name: str, content: bytes) -> None:
        try:
            self._write(name, content)
        except OSError as error:
            cause = error.strerror or error
            raise RunError(f"{self / name}: cannot be written: {cause}. What was stored before is intact") from None

    def write_json(self, name: str, content: Any) -> None:
        self.write(name, json_bytes(content))

    def read_json(self, name: str, format_version: int) -> dict[str, Any] | None:
        """A JSON object that carries its format's version, or None if there is no such file."""
        data = self.read(name)
        if data is None:
            return None
        try:
            content: dict[str, Any] = json.loads(data)
            version = content["format_version"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{self / name}: is damaged, or was not written by pc-rllib") from None
        if version != format_version:
            raise InputError(f"{self / name}: format_version: {version!r} needs a newer pc-rllib")
        return content

    def names(self) -> list[str]:
        try:
            return sorted(name for name in self._names() if not name.startswith("."))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self}: cannot be used as a folder: {error.strerror or error}") from None

    def _in_use(self) -> InputError:
        return InputError(f"{self}: another pc-rllib command is using this folder")


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.path = path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> "LocalFolder":
        return LocalFolder(self.path / name)

    def _read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def _write(self, name: str, content: bytes) -> None:
        target = self.path / name
        target.parent.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads any file with "tfevents" in its name, so a draft must not carry the target's.
        draft = target.with_name(_DRAFT + uuid.uuid4().hex)
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def _names(self) -> list[str]:
        return [path.name for path in self.path.iterdir()]

    def delete(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        import fcntl

        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = (self.path / _LOCK).open("a")
        except OSError as error:
            raise InputError(f"{self}: cannot be written to: {error.strerror}") from None
        with file:
            try:
                # The system drops this lock with its process, however that ends.
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise self._in_use() from None
            yield


class RemoteFolder(Folder):
    """Any filesystem that pyarrow opens."""

    _RENEW_S = 5.0
    _LEASE_S = 20.0

    def __init__(self, filesystem: Any, path: str, label: str) -> None:
        self._filesystem, self._path, self._label = filesystem, path, label

    def __str__(self) -> str:
        return self._label

    def __truediv__(self, name: str) -> "RemoteFolder":
        return RemoteFolder(self._filesystem, f"{self._path}/{name}", f"{self._label}/{name}")

    def _read(self, name: str) -> bytes:
        with self._filesystem.open_input_stream(f"{self._path}/{name}", compression=None) as file:
            return bytes(file.read())

    def _write(self, name: str, content: bytes) -> None:
        # A stream cannot be abandoned: closing it stores what it has. Ctrl-C reaches only the main thread.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(self._upload, name, content).result()

    def _upload(self, name: str, content: bytes) -> None:
        target = draft = f"{self._path}/{name}"
        # An object store shows a file only once it is whole.
        if self._filesystem.type_name not in ("s3", "gcs"):
            parent = target.rpartition("/")[0]
            self._filesystem.create_dir(parent)
            draft = f"{parent}/{_DRAFT}{uuid.uuid4().hex}"
        with self._filesystem.open_output_stream(draft, compression=None) as file:
            file.write(content)
        if draft != target:
            self._filesystem.move(draft, target)

    def _names(self) -> list[str]:
        from pyarrow.fs import FileSelector

        return [info.base_name for info in self._filesystem.get_file_info(FileSelector(self._path))]

    def file_sizes(self) -> dict[str, int]:
        """Of all that lies below it, by relative path."""
        from pyarrow.fs import FileSelector

        try:
            found = self._filesystem.get_file_info(FileSelector(self._path, allow_not_found=True, recursive=True))
        except OSError as error:
            raise InputError(f"{self}: cannot be read: {error.strerror or error}") from None
        return {info.path.removeprefix(f"{self._path}/"): info.size for info in found if info.is_file}

    def delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._filesystem.delete_file(f"{self._path}/{name}")

    def _wait_out_lease(self) -> None:
        """A live holder keeps changing the lease. Watching it needs no agreement between clocks."""
        lease, deadline = self.read(_LOCK), time.monotonic() + self._LEASE_S
        while lease is not None and time.monotonic() < deadline:
            time.sleep(1)
            before, lease = lease, self.read(_LOCK)
            if lease not in (before, None):
                raise self._in_use()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        holder, released = f"{socket.gethostname()} {uuid.uuid4().hex}".encode(), threading.Event()

        def renew() -> None:
            while not released.wait(self._RENEW_S):
                with contextlib.suppress(RunError):
                    self.write(_LOCK, holder + f" {time.time()}".encode())

        self._wait_out_lease()
        try:
            self.write(_LOCK, holder)
        except RunError as error:
            raise InputError(str(error)) from None
        time.sleep(1)  # of two commands that start together, the later write wins
        if self.read(_LOCK) != holder:
            raise self._in_use()
        renewing = threading.Thread(target=renew, daemon=True)
        renewing.start()
        try:
            yield
        finally:
            released.set()
            renewing.join()
            with contextlib.suppress(OSError):
                self.delete(_LOCK)


def is_uri(location: str | Path) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", str(location)) is not None


def public_name(uri: str) -> str:
    """With neither credentials nor options."""
    parts = urlsplit(uri)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip("/")


def open_folder(location: str | Path | Folder) -> Folder:
    if isinstance(location, Folder):
        return location
    if not str(location):
        raise InputError("a folder's name is empty")
    if not is_uri(location):
        return LocalFolder(Path(location).expanduser())
    parts = urlsplit(str(location))
    if parts.scheme == "file":
        return LocalFolder(Path(unquote(parts.path)))
    from pyarrow import ArrowException
    from pyarrow.fs import FileSystem

    label = public_name(str(location))
    try:
        filesystem, path = FileSystem.from_uri(str(location))
    except (OSError, ValueError, ArrowException) as error:
        raise InputError(f"{label}: cannot be opened: {str(error).replace(str(location), label)}") from None
    return RemoteFolder(filesystem, path.rstrip("/"), label)
