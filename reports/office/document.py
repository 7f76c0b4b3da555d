"""tables.docx: the tables as a journal sets them, with the methods paragraph and its references."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import docx
from docx.enum.section import WD_ORIENT
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Inches, Pt, RGBColor

from ..tables import Cell, Column, Table
from ..tables.layout.widths import characters, is_stacked, within
from ..words.phrases import counted, printable

MOST_LINES = 400  # nobody pastes more, and the workbook has them all
_RULE = '<w:{} w:val="single" w:sz="6" w:color="000000"/>'
_UPRIGHT_CHARACTERS, _SIDEWAYS_CHARACTERS = 104, 142  # across a page, at the tables' size
_TWIPS = 1440  # in an inch


def write_document(
    path: Path, title: str, tables: Sequence[Table], sections: dict[str, Sequence[str]], about: Sequence[str] = ()
) -> None:
    """Write the tables, and after them `sections`, which maps headings to their paragraphs.

    `about` says which run this is. It stands under the title, and at the foot of every page.
    """
    document = docx.Document()
    document.core_properties.title, document.core_properties.author = printable(title)[:250], "svybayes"
    document.core_properties.comments = ""
    for name, size in {"Normal": 10, "Heading 1": 14, "Heading 2": 11, "Caption": 10}.items():
        font: Any = document.styles[name].font  # pyright: ignore[reportAttributeAccessIssue]
        font.name, font.size, font.color.rgb = "Calibri", Pt(size), RGBColor(0, 0, 0)
    page: Any = document.sections[0]
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(0.9)
    if any(sum(characters(table)) > _UPRIGHT_CHARACTERS for table in tables):
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    width = round((page.page_width.inches - 1.8) * _TWIPS)

    document.add_heading(printable(title), 1)
    for text in about:
        document.add_paragraph(printable(text))
    if about:
        page.footer.paragraphs[0].add_run(printable(" ".join(about))).font.size = Pt(8)
    if count := len(sections.get("Warnings", ())):
        document.add_paragraph(f"Read with care: {counted(count, 'warning')} after the tables.")
    for table in (own for whole in tables for own in within(whole, _SIDEWAYS_CHARACTERS)):
        caption = document.add_paragraph(printable(table.caption), "Caption")
        caption.paragraph_format.keep_with_next, caption.paragraph_format.space_before = True, Pt(16)
        caption.paragraph_format.space_after = Pt(4)
        cut = [("", f"The first {MOST_LINES} lines; tables.xlsx has all.")] if len(table.lines) > MOST_LINES else []
        notes = [
            _paragraph(_run(mark, raised=True) + _run(f" {text}" if mark else text, size=16))
            for mark, text in [*table.notes, *cut]
        ]
        for xml in reversed([_table(table, width), *notes]):
            caption._p.addnext(parse_xml(re.sub(r"^<w:\w+", rf"\g<0> {nsdecls('w')}", xml)))
    for heading, paragraphs in sections.items():
        if paragraphs:
            document.add_heading(heading, 2)
        for text in paragraphs:
            document.add_paragraph(printable(text))
    document.save(str(path))


def _table(table: Table, width: int) -> str:
    """A table as Word's XML.

    python-docx cannot set borders or repeated headings, and takes a millisecond for each cell.
    """
    shares, stacked = characters(table), is_stacked(table)
    widths = [round(width * share / sum(shares)) for share in shares]
    rows = []
    if table.groups:
        cells = [_cell(_run(group, bold=True), "center", span, ruled=bool(group)) for group, span in table.groups]
        rows.append(_row([_cell(_run(table.across, bold=True), "left"), *cells], heading=True))
    cells = [_cell(_heading(column), ruled=True) for column in table.columns]
    rows.append(_row([_cell(_run(table.stub, bold=True), "left", ruled=True), *cells], heading=True))
    for line in table.lines[:MOST_LINES]:
        label = _cell(_run(line.label, bold=line.role == "heading"), "left", indented=line.role == "level")
        rows.append(_row([label, *(_cell(_content(cell, stacked)) for cell in line.cells)]))
    borders = f"<w:tblBorders>{_RULE.format('top')}{_RULE.format('bottom')}</w:tblBorders>"
    margins = '<w:tblCellMar><w:left w:w="50" w:type="dxa"/><w:right w:w="50" w:type="dxa"/></w:tblCellMar>'
    layout = f'<w:tblW w:w="{width}" w:type="dxa"/>{borders}<w:tblLayout w:type="fixed"/>{margins}'
    grid = "".join(f'<w:gridCol w:w="{each}"/>' for each in widths)
    xml = f"<w:tbl><w:tblPr>{layout}</w:tblPr><w:tblGrid>{grid}</w:tblGrid>{''.join(rows)}</w:tbl>"
    return xml if len(table.lines) < 35 else xml.replace("<w:keepNext/>", "")


def _heading(column: Column) -> str:
    return _run(column.heading.replace("% CI", "%\xa0CI"), bold=True) + _run(column.marks, raised=True)


def _content(cell: Cell, stacked: bool) -> str:
    gap = ("<w:r><w:br/></w:r>" if stacked else _run(" ")) if cell.interval else ""
    return _run(cell.estimate) + _run(cell.marks, raised=True) + gap + _run(cell.interval.replace(" ", "\xa0"))


def _row(cells: Sequence[str], heading: bool = False) -> str:
    return f"<w:tr><w:trPr><w:cantSplit/>{'<w:tblHeader/>' if heading else ''}</w:trPr>{''.join(cells)}</w:tr>"


def _cell(runs: str, align: str = "right", span: int = 1, *, ruled: bool = False, indented: bool = False) -> str:
    rule = f'<w:tcBorders>{_RULE.format("bottom")}</w:tcBorders><w:vAlign w:val="bottom"/>' if ruled else ""
    spanned = f'<w:gridSpan w:val="{span}"/>' if span > 1 else ""
    text = _paragraph(runs, align, 200 if indented else 0, "<w:keepNext/>")
    return f"<w:tc><w:tcPr>{spanned}{rule}</w:tcPr>{text}</w:tc>"


def _paragraph(runs: str, align: str = "left", indent: int = 0, keep: str = "") -> str:
    spacing = '<w:spacing w:before="25" w:after="25" w:line="240" w:lineRule="auto"/>'
    return f'<w:p><w:pPr>{keep}{spacing}<w:ind w:left="{indent}"/><w:jc w:val="{align}"/></w:pPr>{runs}</w:p>'


def _run(text: str, *, bold: bool = False, raised: bool = False, size: int = 18) -> str:
    look = (
        ("<w:b/>" if bold else "")
        + f'<w:sz w:val="{size}"/>'
        + ('<w:vertAlign w:val="superscript"/>' if raised else "")
    )
    return f'<w:r><w:rPr>{look}</w:rPr><w:t xml:space="preserve">{escape(printable(text))}</w:t></w:r>' if text else ""
