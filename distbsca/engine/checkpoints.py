"""A solve's checkpoints: when to write one, which to resume from, and whose they are."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from distbsca import __version__
from distbsca.engine import archive
from distbsca.engine.options import Checkpoint
from distbsca.engine.result import Record
from distbsca.errors import InputError
from distbsca.io.write import check_writable, warn
from distbsca.parallel import Comm
from distbsca.parallel.piece import Piece, digest

FORMAT_VERSION = 1
_KEPT = 2
_INTERVAL = 60.0
_WORK_PER_WRITE = 40  # by default, solve at least this many times as long as a checkpoint took


class Checkpoints:
    """The files `STAGE-ITERATION.ckpt` in a folder. All calls but `due` are collective."""

    def __init__(
        self,
        comm: Comm,
        settings: Checkpoint,
        problem: str,
        data: Mapping[str, Piece | None],
        options: Mapping[str, Any],
        stage: str = "solve",
    ) -> None:
        """`data` and `options` define the problem, and must be the same to resume.

        Leave out what may change, such as the tolerance, and what depends on the number of ranks.
        A job with several solves gives each a `stage`, a word without a hyphen.
        """
        self.comm, self.stage, self.every = comm, stage, settings.every
        self.folder = Path(settings.folder)
        with comm.together():
            if comm.rank == 0:
                check_writable(self.folder, "checkpoint")
        self.identity = {
            "problem": problem,
            "data": {name: piece and digest(comm, piece) for name, piece in data.items()},
            "options": json.loads(json.dumps(dict(options))),
        }
        self._next = time.monotonic() + (self.every or _INTERVAL)

    def due(self) -> bool:
        return self.comm.rank == 0 and time.monotonic() >= self._next

    def save(self, pieces: Mapping[str, Piece], history: Sequence[Record]) -> Path:
        started = time.monotonic()
        path = self.folder / f"{self.stage}-{history[-1].iteration:09}.ckpt"
        manifest = {
            "format_version": FORMAT_VERSION,
            "distbsca_version": __version__,
            **self.identity,
            "history": [asdict(record) for record in history] if self.comm.rank == 0 else None,
        }
        archive.write(self.comm, path, manifest, pieces)
        if self.comm.rank == 0:
            for old in self._files()[_KEPT:]:
                with suppress(OSError):
                    old.unlink()
        now = time.monotonic()
        self._next = now + (self.every or max(_INTERVAL, _WORK_PER_WRITE * (now - started)))
        return path

    def latest(self) -> tuple[archive.Saved, list[Record]] | None:
        """The newest whole checkpoint, with the history up to it."""
        found = None
        with self.comm.together():
            if self.comm.rank == 0:
                found = self._find()
        if not (found := self.comm.once(lambda: found)):
            return None
        path, manifest = found
        history = [Record(**record) for record in manifest["history"]]
        return archive.Saved(self.comm, path, manifest), history

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self.stage}-*.ckpt"), reverse=True)

    def _find(self) -> tuple[Path, dict[str, Any]] | None:
        found, damaged = None, []
        for path in sorted(self.folder.glob("*.ckpt"), reverse=True):
            own = path.name.startswith(f"{self.stage}-")
            try:
                manifest = archive.read_manifest(path)
                self._require_ours(path, manifest, own)
                if own and not found:
                    archive.verify(path, manifest)
                    found = path, manifest
            except InputError:
                raise
            except archive.DAMAGE as error:
                if isinstance(error, PermissionError):
                    raise InputError(f"cannot read {path}: {error.strerror}") from None
                damaged += [path] * own
        for path in damaged:
            path.replace(path.with_suffix(".damaged"))
            action = f"resuming from {found[0].name}" if found else "starting afresh"
            warn(f"warning: the checkpoint {path} is damaged and was set aside; {action}")
        return found

    def _require_ours(self, path: Path, manifest: Mapping[str, Any], same_stage: bool) -> None:
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {manifest['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade distbsca"
            )
        ours, theirs = self.identity, manifest
        difference = None
        if theirs["problem"] != ours["problem"]:
            difference = f"another problem, {theirs['problem']!r}"
        elif names := _differing(theirs["data"], ours["data"]):
            difference = f"other data: {names[0]} differs"
        elif same_stage and (names := _differing(theirs["options"], ours["options"])):
            was, now = (side["options"].get(names[0]) for side in (theirs, ours))
            difference = f"other options: {names[0]} was {was!r} and is now {now!r}"
        if difference:
            raise InputError(
                f"the checkpoint {path} belongs to {difference}. It is left as it is. "
                "Choose another folder, or remove it to start afresh"
            )


def _differing(theirs: Any, ours: Any) -> list[str]:
    """Names that only `ours` has are options of a later release, and do not count."""

    def same(first: Any, second: Any) -> bool:
        if isinstance(first, float) and isinstance(second, float):
            return math.isclose(first, second, rel_tol=1e-9)  # derived ones vary with the ranks
        return bool(first == second)

    return [name for name in theirs if not same(theirs[name], ours.get(name))]
