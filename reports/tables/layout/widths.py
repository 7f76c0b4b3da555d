"""Measure how wide a table is, and split its columns over several tables if it does not fit a page."""

from dataclasses import replace

from . import Line, Table

_MOST_MEASURED = 400  # lines


def is_stacked(table: Table) -> bool:
    """Whether each interval goes under its estimate."""
    return sum(column.intervals or column.asides for column in table.columns) > 2


def characters(table: Table) -> list[int]:
    """The room that the labels and each column need, so that no number is broken over two lines."""
    stacked, lines = is_stacked(table), table.lines[:_MOST_MEASURED]

    def needed(place: int) -> int:
        cells = [line.cells[place] for line in lines]
        lengths = [(len(cell.estimate) + len(cell.marks), len(cell.interval)) for cell in cells]
        words = map(len, table.columns[place].heading.split(" "))
        return 2 + max([*words, *(max(pair) if stacked else sum(pair) for pair in lengths)])

    return [min(max([12, *(len(line.label) for line in lines)]), 26) + 2, *map(needed, range(len(table.columns)))]


def within(table: Table, room: int) -> list[Table]:
    """Tables of at most `room` characters across, which repeat the labels. Columns under one heading stay together."""
    if sum(characters(table)) <= room:
        return [table]
    blocks: list[list[int]] = []
    for place, column in enumerate(table.columns):
        if blocks and column.group and column.group == table.columns[place - 1].group:
            blocks[-1].append(place)
        else:
            blocks.append([place])
    parts = [blocks[0]]
    for block in blocks[1:]:
        if sum(characters(_with_columns(table, parts[-1] + block))) <= room:
            parts[-1] = parts[-1] + block
        else:
            parts.append(block)
    tables = [_with_columns(table, places) for places in parts]
    tables[1:] = [replace(one, title=f"{table.title} (continued)") for one in tables[1:]]
    return [*(replace(one, notes=()) for one in tables[:-1]), tables[-1]]


def _with_columns(table: Table, places: list[int]) -> Table:
    lines = [Line(line.label, [line.cells[place] for place in places], line.role) for line in table.lines]
    return replace(table, columns=[table.columns[place] for place in places], lines=lines)
