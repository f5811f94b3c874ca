"""Workbooks that describe more than they hold, and formulas without results. In M/M/1, Ls = rho/(1 - rho)."""

import io
import zipfile

import pytest

import bdq

openpyxl = pytest.importorskip("openpyxl")
MM1 = bdq.catalog["MM1"]
END = b"</sheetData>"
ALL = b"D5:XFD1048576"


@pytest.fixture
def audit(tmp_path):
    def check(*changes, rows=(("rho", "Ls"), (0.5, 1)), asks_for_calculation=False):
        """Each change is a pair of old and new bytes, for the first place in the sheet's XML that has the old."""
        book, saved = openpyxl.Workbook(), io.BytesIO()
        book.calculation.fullCalcOnLoad = asks_for_calculation
        for row in rows:
            book.active.append(row)
        book.save(saved)
        path = tmp_path / "book.xlsx"
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
            for name in source.namelist():
                content = source.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
                for old, new in changes if name.endswith("sheet1.xml") else ():
                    assert old in content
                    content = content.replace(old, new, 1)
                target.writestr(name, content)
        return bdq.check(MM1, table=path)

    return check


@pytest.mark.parametrize(
    "ending",
    [
        END + b'<mergeCells><mergeCell ref="%b"/></mergeCells>' % ALL,
        END + b'<mergeCells><mergeCell ref="B2:XFD1048576"/></mergeCells>',
        END + b'<mergeCells><mergeCell ref="D:XFD"/></mergeCells>',
        END + b'<hyperlinks><hyperlink ref="%b" location="A1"/></hyperlinks>' % ALL,
        b'<row r="1048576"><c r="XFD1048576" s="0"/></row>' + END,
        b'<row r="1048576"><c r="XFD1048576" t="inlineStr"><is><t>end</t></is></c></row>' + END,
    ],
)
def test_a_range_or_a_cell_at_the_end_of_the_sheet_changes_nothing(audit, ending):
    assert audit((END, ending))["verdict"] == ["right"]


@pytest.mark.parametrize(
    ("piece", "count"),
    [(b"<row><c><v>1</v></c></row>", 60_000), (b"<row/>", 2_000_000), (b" ", 31_000_000)],
)
def test_a_sheet_that_unpacks_to_too_much_is_refused(audit, piece, count):
    with pytest.raises(bdq.ModelError, match=r"too large.*copy the table"):
        audit((END, piece * count + END))


def test_a_long_text_is_not_multiplied_by_a_merged_range(audit):
    rows = [["x" * 30_000], *([k, k] for k in range(100))]
    with pytest.raises(bdq.ModelError, match="characters"):
        audit((END, END + b'<mergeCells><mergeCell ref="A1:B101"/></mergeCells>'), rows=rows)


def test_entities_are_not_expanded(audit):
    with pytest.raises(bdq.ModelError, match="damaged"):
        audit((b"<worksheet", b'<!DOCTYPE x [<!ENTITY a "b">]><worksheet'))


def test_cells_without_names_follow_each_other(audit):
    assert audit((END, b"<row><c><v>0.75</v></c><c><v>3</v></c></row>" + END))["rho"] == ["0.5", "0.75"]


def saved(*values):
    return [(b"<v/>", b"<v>%b</v>" % x) for x in values]


FORMULAS = [("rho", "Ls"), (0.5, "=A2/(1-A2)"), (0, "=A3/(1-A3)")]


def test_placeholders_for_formulas_are_refused(audit):
    with pytest.raises(bdq.ModelError, match="B2 was never worked out"):
        audit(*saved(b"0", b"0"), rows=FORMULAS, asks_for_calculation=True)
    with pytest.raises(bdq.ModelError, match="B2 may never have been worked out"):
        audit(*saved(b"0", b"7"), rows=FORMULAS, asks_for_calculation=True)
    with pytest.raises(bdq.ModelError, match="A2 may never have been worked out"):
        audit(*saved(b"0", b"1"), rows=[("rho", "Ls"), ("=1/2", "=1")], asks_for_calculation=True)


@pytest.mark.parametrize("asks", [False, True])
def test_a_true_zero_is_no_placeholder(audit, asks):
    assert audit(*saved(b"1", b"0"), rows=FORMULAS, asks_for_calculation=asks)["verdict"] == ["right", "right"]


def test_a_zero_that_a_spreadsheet_worked_out_can_be_wrong(audit):
    assert audit(*saved(b"0", b"0"), rows=FORMULAS)["verdict"] == ["wrong", "right"]


def test_a_placeholder_outside_the_checked_columns_does_no_harm(audit):
    rows = [("rho", "Ls", "Cost"), (0.5, 1, "=5*B2")]
    assert audit(*saved(b"0"), rows=rows, asks_for_calculation=True)["verdict"] == ["right"]


def test_a_sheet_of_too_many_headings_is_refused(audit):
    with pytest.raises(bdq.ModelError, match="more than 1,000 headings"):
        audit(rows=[["rho", *["Ls"] * 1000], [0.5, *[1] * 1000]])


def test_a_placeholder_within_an_array_formula_is_refused(audit):
    rows = [*FORMULAS[:2], (0.75, 0)]
    with pytest.raises(bdq.ModelError, match="B3 may never have been worked out"):
        audit((b"<f>", b'<f t="array" ref="B2:B3">'), *saved(b"1"), rows=rows, asks_for_calculation=True)
