"""The output folder: its results change all at once, and nothing else in it ever does."""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .._errors import InputError

# The names and checksums of the files that the last run wrote.
_MANIFEST = ".pp-dlmp.json"


@dataclass(frozen=True)
class OutputFolder:
    path: Path
    inputs: Sequence[Path] = ()

    def check(self, names: Iterable[str]) -> None:
        """Fail before a long clearing if files with these names could not be written after it."""
        with _writing_to(self.path):
            nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
            tempfile.TemporaryFile(dir=nearest).close()
            self._replaceable(names)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield an empty folder, whose files then take the place of the last run's."""
        with staging(self.path) as stage:
            yield stage
            checksums = {file.name: _checksum(file) for file in stage.iterdir()}
            old = self._replaceable(checksums)
            (stage / _MANIFEST).write_text(json.dumps(checksums, indent=1))
            (stage / "old").mkdir()
            # In this order even a killed run leaves one run's files only, all in the manifest.
            present = [name for name in (*old, _MANIFEST) if (self.path / name).exists()]
            move_all(
                [(self.path / name, stage / "old" / name) for name in present]
                + [(stage / name, self.path / name) for name in (_MANIFEST, *checksums)]
            )

    def _replaceable(self, names: Iterable[str]) -> list[str]:
        """Return the last run's files, unless a file of the user's would be lost."""
        written, wanted = self._written(), set(names)
        files = sorted(self.path.iterdir()) if self.path.is_dir() else []
        # Windows and macOS do not tell Prices.csv from prices.csv.
        files = [file for file in files if file.name in written or file.name.lower() in wanted]
        for file in files:
            if file.is_file() and any(
                given.exists() and given.samefile(file) for given in self.inputs
            ):
                raise InputError(f"{file} is an input, and would be lost. Give another --out.")
            if not file.is_file() or written.get(file.name) != _checksum(file):
                cause = "was changed since" if file.name in written else "is not a file that"
                raise InputError(
                    f"{file} {cause} pp-dlmp wrote here, and would be lost. "
                    "Move it, or give another --out."
                )
        return [file.name for file in files]

    def _written(self) -> dict[str, str]:
        try:
            return dict(json.loads((self.path / _MANIFEST).read_bytes()))
        except (OSError, TypeError, ValueError):
            return {}


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder inside `folder`, from where files move by a mere rename."""
    with _writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".pp-dlmp-", dir=folder) as stage:
            yield Path(stage)


def move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move or none."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.rename(source)
        raise


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Close its files in other "
            "programs, or give another folder."
        ) from error


def _checksum(file: Path) -> str:
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
