"""Prints a table of figures in the terminal."""

import click

from meterd.usage.render.tables import Alert, Table


def columns(table: Table) -> str:
    """Never cuts or wraps a figure to fit the terminal."""
    rows = [table.headings, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for text, side, width in zip(row, table.alignment, widths, strict=True):
            padded = f"{text:{side}{width}}"
            cells.append(click.style(padded, fg="red") if isinstance(text, Alert) else padded)
        lines.append("  ".join(cells).rstrip())
    return "\n".join([click.style(lines[0], dim=True), *lines[1:]])
