"""The look of a table on the terminal, where no number is ever cut short."""

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Column, Table
from rich.text import Text

from hil.text import printable

_WIDEST_NAME = 24  # a longer one is folded before the table is split


class _WholeTable(Table):
    """Too wide for the terminal, it goes on in a further table below, so that no number loses a digit."""

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        def width(column: Column) -> int:
            lines = (line for cell in (column.header, *column.cells) for line in str(cell).split("\n"))
            return max(map(cell_len, lines)) + 2

        names, *others = self.columns
        room = options.max_width - min(width(names), _WIDEST_NAME) - 1
        groups: list[list[Column]] = [[]]
        for column in others:
            if groups[-1] and sum(map(width, [*groups[-1], column])) > room:
                groups.append([])
            groups[-1].append(column)
        for group in groups:
            title = self.title if group is groups[0] else None
            columns = [names, *group]
            part = Table(
                *(column.copy() for column in columns),
                box=box.SIMPLE_HEAD,
                title=title,
                title_justify="left",
                min_width=min(len(str(title or "")), options.max_width),
                collapse_padding=True,
                padding=(0, 0, 0, 1),
            )
            for cells in zip(*(column.cells for column in columns), strict=True):
                part.add_row(*cells)
            if sum(map(width, group)) > room:  # a single column that is too wide can only be folded
                part.columns[-1].no_wrap = False
            yield part


def plain_table(title: str, *headings: str) -> Table:
    """The look of all of hil's tables: names on the left, and numbers to the right."""
    table = _WholeTable(title=Text(title))
    for index, heading in enumerate(headings):
        text = Text(printable(heading).replace(" [", "\n["))
        table.add_column(text, justify="right" if index else "left", overflow="fold", no_wrap=bool(index))
    return table


def add_row(table: Table, *cells: str) -> None:
    table.add_row(*(Text(printable(cell)) for cell in cells))


def with_unit(symbol: str, unit: str | None) -> str:
    return symbol if unit in (None, "", "1") else f"{symbol} [{unit}]"
