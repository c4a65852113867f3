"""The files of a testbed."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

_PREFIX = "p4delegate-"
_LONGEST_TEMP_FOLDER = 60  # a socket's path has 107 bytes at most


class Folder:
    """`DIR` holds `testbed.json`, the controller's config, and a link to a private folder.

    That one has the sockets, whose paths must be short, and the logs. Its path also marks the
    testbed's processes.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.description = path / "testbed.json"
        self.config = path / "testbed.controller.json"
        self.link = path / "testbed.run"

    @property
    def private(self) -> Path:
        return self.link.readlink()

    @property
    def keeper_socket(self) -> Path:
        return self.private / "keeper.sock"

    @property
    def status_socket(self) -> Path:
        return self.private / "status.sock"

    @property
    def topology(self) -> Path:
        return self.private / "topology.json"

    def switch_socket(self, number: int) -> Path:
        return self.private / f"switch{number}.sock"

    def log(self, name: str) -> Path:
        return self.private / f"{name}.log"

    def last_line(self, name: str) -> str:
        """Of a log."""
        return ["no message", *self.log(name).read_text(errors="replace").splitlines()][-1]

    def exists(self) -> bool:
        return self.link.is_symlink() and self.private.name.startswith(_PREFIX)

    def create(self, *, owns_path: bool) -> None:
        is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP_FOLDER
        self.link.symlink_to(tempfile.mkdtemp(prefix=_PREFIX, dir=None if is_short else "/tmp"))
        if owns_path:
            self._ownership.touch()

    def clear(self) -> bool:
        """Removes the testbed's files. True if `DIR` itself was made for the testbed."""
        owns_path = self._ownership.exists()
        shutil.rmtree(self.private, ignore_errors=True)
        for file in self.description, self.config, self.link:
            file.unlink(missing_ok=True)
        return owns_path

    def remove(self) -> None:
        if self.clear():
            with contextlib.suppress(OSError):  # the user has put files there since
                self.path.rmdir()

    @property
    def _ownership(self) -> Path:
        return self.private / "owns-folder"
