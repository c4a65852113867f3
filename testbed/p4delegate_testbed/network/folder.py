"""The files of a testbed."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from p4delegate.errors import RunError

_WRITABLE_BY_THE_OWNER = 0o644  # after `sudo p4delegate up`, its user still reads the addresses
_PREFIX = "p4delegate-"
_LONGEST_TEMP_FOLDER = 60  # a socket's path has 107 bytes at most


class Folder:
    """`DIR` holds `testbed.json`, the controller's config, and a link to a private folder.

    That one has the sockets, whose paths must be short, the journal and the logs. No other account
    can enter it. Its path also marks the testbed's processes.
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

    @property
    def door_is_open(self) -> Path:
        """It exists once the Thrift door listens."""
        return self.private / "door-is-open"

    def program(self, switch: str) -> tuple[Path, Path]:
        """Its JSON and its P4Info, as they were last compiled."""
        return self.private / f"{switch}.program.json", self.private / f"{switch}.p4info.txt"

    def keep_logs(self, folder: Path, switches: Iterable[str]) -> None:
        """A switch whose log is kept logs everything."""
        folder.mkdir(parents=True, exist_ok=True)
        for ours, theirs in {
            "controller": "controller",
            **{f"switch-{s}": s for s in switches},
        }.items():
            (kept := folder / f"{theirs}.log").write_text("")
            self.log(ours).symlink_to(kept)

    def lend(self, path: Path, text: str) -> None:
        """Writes a file elsewhere. `clear` undoes that, unless someone has changed it since."""
        if path.exists():
            shutil.copyfile(path, self._displaced)
        self._lent.write_text(json.dumps([str(path), text]))
        path.write_text(text)

    def log(self, name: str) -> Path:
        return self.private / f"{name}.log"

    def last_line(self, name: str) -> str:
        """Of a log."""
        return ["no message", *self.log(name).read_text(errors="replace").splitlines()][-1]

    def write_json(self, file: Path, content: object) -> None:
        """Replaces one of `DIR`'s files in one step. Whatever the umask, others cannot write it."""
        descriptor, draft = tempfile.mkstemp(prefix=f".{file.name}.", dir=self.path)
        with os.fdopen(descriptor, "w") as output:
            os.fchmod(descriptor, _WRITABLE_BY_THE_OWNER)
            output.write(json.dumps(content, indent=2) + "\n")
        Path(draft).replace(file)

    def check_access(self) -> None:
        """Raises `RunError` if another account started the testbed here. Root may use any."""
        if not self.link.is_symlink():
            return
        starter = self.link.lstat().st_uid
        if os.geteuid() not in (starter, 0):
            way_out = "use sudo" if starter == 0 else "give your own another --dir"
            raise RunError(f"the testbed in {self.path} was started by uid {starter}; {way_out}")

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
        with contextlib.suppress(OSError, ValueError):
            self._take_back()
        shutil.rmtree(self.private, ignore_errors=True)
        for file in self.description, self.config, self.link:
            file.unlink(missing_ok=True)
        return owns_path

    def remove(self) -> None:
        if self.clear():
            with contextlib.suppress(OSError):  # the user has put files there since
                self.path.rmdir()

    def _take_back(self) -> None:
        """Removes the file that was lent, or puts back what it replaced."""
        name, text = json.loads(self._lent.read_text())
        path = Path(name)
        if path.read_text() != text:
            return
        if self._displaced.exists():
            shutil.copyfile(self._displaced, path)
        else:
            path.unlink()

    @property
    def _displaced(self) -> Path:
        return self.private / "displaced"

    @property
    def _lent(self) -> Path:
        return self.private / "lent.json"

    @property
    def _ownership(self) -> Path:
        return self.private / "owns-folder"
