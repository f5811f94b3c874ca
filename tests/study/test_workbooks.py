"""Audits of Excel workbooks. In M/M/1, p0 = 1 - rho and Ls = rho/(1 - rho)."""

import datetime
import sys
import zipfile
from decimal import Decimal

import pytest

import bdq
from bdq.study.audit.number_formats import shown

openpyxl = pytest.importorskip("openpyxl")
MM1 = bdq.BirthDeath("lam", "mu")
TABLE = [["rho", "Ls"], [0.5, 1]]


@pytest.fixture
def book(tmp_path):
    def save(*sheets, merged=(), hidden=()):
        """A cell is a value, or a value and its format."""
        workbook = openpyxl.Workbook()
        for number, rows in enumerate(sheets, 1):
            sheet = workbook.create_sheet(f"Table {number}")
            sheet.sheet_state = "hidden" if number in hidden else "visible"
            for line, cells in enumerate(rows, 1):
                for column, cell in enumerate(cells, 1):
                    value, code = cell if isinstance(cell, tuple) else (cell, None)
                    target = sheet.cell(line, column, value)
                    target.number_format = code or target.number_format
            for span in merged:
                sheet.merge_cells(span)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize(
    ("value", "code", "text"),
    [
        ("0.333333333333333", "General", "0.333333333"),
        ("1234.56789012345", "General", "1234.56789"),
        ("2000", "General", "2000"),
        ("3.38712345e-38", "General", "3.38712E-38"),
        ("123456789012", "General", "1.23457E+11"),
        ("0.907", "0.0000", "0.9070"),
        ("0.125", "0.00", "0.13"),
        ("2.5", "0", "3"),
        ("0.5", "0.0##", "0.5"),
        ("0.00099996", "0.00E+00", "1.00E-03"),
        ("12345", "##0.0E+0", "12.3E+03"),
        ("0.33333", "0.0%", "33.3%"),
        ("1234.567", "#,##0.00", "1234.57"),
        ("1234567", "#,##0,", "1235E+03"),
        ("-1.26", "0.00;[Red](0.0)", "-1.3"),
        ("12.5", '_("$"* #,##0.00_);_("$"* \\(#,##0.00\\);_("$"* "-"??_);_(@_)', "12.50"),
        ("0", '_(* #,##0.00_);_(* \\(#,##0.00\\);_(* "-"??_);_(@_)', "-"),
        ("12.5", "#,##0.00\\ [$€-407]", "12.50"),
        ("0.0002", "[<0.001]0.0E+00;0.000", "2.0E-04"),
        ("0.2", "[<0.001]0.0E+00;0.000", "0.200"),
        ("0.95312", '0.000"λ"', "0.953λ"),
        ("0.25", "# ?/?", "0.25"),
        ("0.25", "@", "0.25"),
    ],
)
def test_a_number_has_the_digits_that_its_format_shows(value, code, text):
    assert shown(Decimal(value), code) == text


def test_a_cell_is_judged_by_its_format_and_a_parameter_by_its_value(book):
    cells = [(0.4286, "0.00"), (0.4286, "0.000000"), 3 / 7, (0.4286, "0.0%"), (0.4286, "0.00E+00"), "0,4286", 0.5]
    rows = [
        ["rho", "Ls"],
        *([0.3, x] for x in cells),
        [(0.9996, "0.00"), (2499, "#,##0")],
        [(60, '0"%"'), (1.5, "0.000")],
    ]
    found = bdq.check(MM1, table=book(rows))
    assert found["printed"] == [
        "0.43",
        "0.428600",
        "0.428571429",
        "42.9%",
        "4.29E-01",
        "0,4286",
        "0.5",
        "2499",
        "1.500",
    ]
    assert found["verdict"] == [
        "right",
        "off in the last digits",
        *["right"] * 4,
        "off in the last digits",
        "right",
        "right",
    ]


def test_titles_merged_headings_and_dates_are_understood(book):
    rows = [
        ["Table 3: M/M/c"],
        [],
        ["rho", "c = 1", None, "c = 2", None, "Date"],
        [None, "Ls", "Lq", "Ls", "Lq"],
        [0.5, 1, 0.5, 0.5333, 0.0333, datetime.date(2024, 3, 1)],
    ]
    found = bdq.check(bdq.catalog["M/M/c"], table=book(rows, merged=["A1:F1", "A3:A4", "B3:C3", "D3:E3", "F3:F4"]))
    assert str(found) == "4 checked: 4 right, 0 wrong. Not checked: 'Date'."
    assert found["c"] == ["1", "1", "2", "2"]


def test_a_formula_is_read_by_its_saved_value(book, tmp_path):
    path = book([["rho", "Ls"], [0.75, ("=A2/(1-A2)", "0.00")]])
    with pytest.raises(bdq.ModelError, match="formula in B2 has no saved value"):
        bdq.check(MM1, table=path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            new.writestr(name, text.replace(b"<v/>", b"<v>3</v>"))
    found = bdq.check(MM1, table=tmp_path / "saved.xlsx")
    assert (found["printed"], found["verdict"]) == (["3.00"], ["right"])


def test_a_figure_that_became_a_date_is_refused(book):
    with pytest.raises(bdq.ModelError, match="row 2, column 'Ls': The cell B2 holds a date"):
        bdq.check(MM1, table=book([["rho", "Ls"], [0.6, datetime.date(2024, 5, 1)]]))


def test_the_sheet_with_the_table_is_found_or_named(book):
    other = [["rho", "p0"], [0.25, 0.75]]
    assert bdq.check(MM1, table=book([["Notes"], ["Year", 2024]], TABLE, other, hidden=[3]))["measure"] == ["Ls"]
    path = book(TABLE, other)
    with pytest.raises(bdq.ModelError, match=r"'Table 1', 'Table 2'.*book\.xlsx#Table 1"):
        bdq.check(MM1, table=path)
    assert bdq.check(MM1, table=f"{path}#Table 2")["measure"] == ["p0"]
    with pytest.raises(bdq.ModelError, match="no sheet 'Third'"):
        bdq.check(MM1, table=f"{path}#Third")


def test_other_workbooks_are_refused_with_the_cure(book, tmp_path):
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    (tmp_path / "book.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500))
    (tmp_path / "cut.xlsx").write_bytes(book(TABLE).read_bytes()[:900])
    for name in ("book.ods", "book.xls", "cut.xlsx"):
        with pytest.raises(bdq.ModelError, match=r"as \.xlsx or CSV"):
            bdq.check(MM1, table=tmp_path / name)


def test_a_missing_openpyxl_is_named(book, monkeypatch):
    path = book(TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(bdq.Error, match="pip install openpyxl"):
        bdq.check(MM1, table=path)


def test_a_raised_digit_is_a_footnote_or_a_power_of_ten(book):
    from openpyxl.cell.rich_text import CellRichText, TextBlock
    from openpyxl.cell.text import InlineFont

    def raised(text, mark):
        return CellRichText(text, TextBlock(InlineFont(vertAlign="superscript"), mark))

    assert bdq.check(MM1, table=book([["rho", "Ls"], [0.999, raised("9.99×10", "2")]]))["verdict"] == ["right"]
    with pytest.raises(bdq.ModelError, match="not one number"):
        bdq.check(MM1, table=book([["rho", "Ls"], [raised("0.8", "2"), 4]]))


def test_a_format_that_names_a_parameter_sets_it(book):
    found = bdq.check(MM1, table=book([[(2, '"μ = "0')], ["rho", "Ws"], [0.5, 1]]))
    assert (found["mu"], found["verdict"]) == (["2"], ["right"])


def test_digits_from_a_conditional_format_are_refused(book):
    from openpyxl.formatting.rule import Rule
    from openpyxl.styles.differential import DifferentialStyle
    from openpyxl.styles.numbers import NumberFormat

    workbook = openpyxl.load_workbook(path := book([["rho", "Ls"], [0.3, (0.31, "0")]]))
    style = DifferentialStyle(numFmt=NumberFormat(200, "0.0000"))
    workbook["Table 1"].conditional_formatting.add("B2:B3", Rule("expression", dxf=style, formula=["B2<1"]))
    workbook.save(path)
    with pytest.raises(bdq.ModelError, match="conditional format sets the digits of B2"):
        bdq.check(MM1, table=path)
