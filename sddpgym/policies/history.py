"""A policy's history, which becomes a DataFrame only when it is asked for.

Training, saving, loading and deciding then do without pandas, which takes longer to import than
most of those take to run.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from sddpgym.io.table import Table

if TYPE_CHECKING:
    import pandas as pd


class HasHistory:
    """A policy with a `history`."""

    _history: Table | pd.DataFrame

    @property
    def history(self) -> pd.DataFrame:
        if isinstance(table := self._history, Table):
            import pandas as pd

            self._history = pd.DataFrame(
                table.columns, pd.Index(table.index, name=table.index_name)
            )
        return self._history

    @history.setter
    def history(self, given: Table | pd.DataFrame) -> None:
        self._history = given

    @property
    def _table(self) -> Table:
        if isinstance(frame := self._history, Table):
            return frame
        columns = {name: frame[name].to_numpy() for name in frame}
        return Table(columns, frame.index.to_numpy(), frame.index.name)
