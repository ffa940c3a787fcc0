"""What the reader has to tell its user: whatever it left out, filled or assumed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sddpgym.data.tables.record import Tally


@dataclass(frozen=True)
class Note:
    """A warning's text, the files that it is about, and the rows or values that it counts.

    One without text is only for the record.
    """

    text: str
    files: tuple[str, ...]
    left_out: Tally | None = None
    filled: Tally | None = None


class Notes:
    """The notes of one call of `read_table`.

    Attributes:
        used: The options that settled something, of those that a file may have no use for.
    """

    def __init__(self) -> None:
        self.taken: list[Note] = []
        self.used: set[str] = set()
        self._prefix = ""
        self._files: tuple[str, ...] = ()

    def say(self, text: str) -> None:
        self.taken.append(Note(self._prefix + text, self._files))

    def left_out(self, rows: int, why: str, text: str) -> None:
        self.taken.append(Note(self._prefix + text, self._files, left_out=Tally(int(rows), why)))

    def tally(self, rows: int, why: str) -> None:
        """Records rows that are left out, where that calls for no warning."""
        self.taken.append(Note("", self._files, left_out=Tally(int(rows), why)))

    def filled(self, values: int, why: str, text: str) -> None:
        self.taken.append(Note(self._prefix + text, self._files, filled=Tally(int(values), why)))

    @contextmanager
    def about(self, title: str, files: tuple[str, ...] = ()) -> Iterator[None]:
        """Puts `title` before the errors raised and the notes taken inside.

        The notes are recorded under `files`, by default the one that `title` names.
        """
        self._prefix, self._files = f"{title}: ", files or (title,)
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{title}: {error}") from None
        finally:
            self._prefix, self._files = "", ()
