"""Figures as PNG files, and one HTML page that has them all inside it."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>p4delegate report</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }}
img {{ max-width: 100%; }} th, td {{ padding: .2em .8em; text-align: right; }}
th {{ border-bottom: 1px solid; }} :is(th, td):first-child {{ text-align: left; }}
</style>
<h1>{title}</h1>
{notes}
<table>{table}</table>
{sections}
</html>
"""


class Section(NamedTuple):
    name: str
    """Of its file."""
    heading: str
    text: str
    figure: Figure


def write_page(
    folder: Path,
    title: str,
    table: Sequence[Sequence[str]],
    sections: Sequence[Section],
    notes: Sequence[str] = (),
) -> Path:
    """The table's first row has its headings."""
    parts = []
    for name, heading, text, figure in sections:
        figure.savefig(folder / f"{name}.png")
        data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
        image = f'<img alt="{heading}" src="data:image/png;base64,{data}">'
        parts.append(f"<h2>{heading}</h2>\n<p>{escape(text)}</p>\n{image}")
    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for number, row in enumerate(table)
        for tag in ["td" if number else "th"]
    )
    paragraphs = "\n".join(f"<p>{escape(note)}</p>" for note in notes)
    html = _PAGE.format(title=title, notes=paragraphs, table=rows, sections="\n".join(parts))
    (page := folder / "index.html").write_text(html, encoding="utf-8")
    return page
