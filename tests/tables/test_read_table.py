"""Files as people save them give the same frame as a clean one, or an error with the cause."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpmcore import InputError, Outcome
from cpmcore._tables.reader import read_table
from cpmcore._tables.records import survey

CLEAN = """\
site,lead,age,dose,treated
Zürich,<20,34,0.5,true
None,ND,41,,false
Genève,35,29,1200.25,true
Zürich,410,55,-2.75,false
"""
EXPECTED = pd.DataFrame(
    {
        "site": ["Zürich", "None", "Genève", "Zürich"],
        "lead": ["<20", "ND", "35", "410"],
        "age": np.array([34, 41, 29, 55], dtype=np.int64),
        "dose": [0.5, np.nan, 1200.25, -2.75],
        "treated": [True, False, True, False],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [list(EXPECTED), *EXPECTED.astype(object).where(EXPECTED.notna(), None).values.tolist()]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "lab.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    """Saves sheets of rows, after an optional edit to the first, and returns the path."""
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(edit=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        if edit:
            edit(book.worksheets[0])
        book.save(tmp_path / "lab.xlsx")
        return tmp_path / "lab.xlsx"

    return workbook


def same(frame):
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True)


SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "european": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "sep line": "sep=;\r\n" + EUROPEAN,
    "title": "Lead survey, spring\n\n" + CLEAN,
    "padded title": "Lead survey,,,,\nRun:,7,,,\n,,,,\n" + CLEAN,
    "european title": "Lead, spring\nBern, 2024\n" + EUROPEAN,
    "comment": "# a, b, c, d, e\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("false\n", "false\n,,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "rows end with a comma": CLEAN.replace("e\n", "e,\n"),
    "spaces": CLEAN.replace(",", " ,\u00a0 "),
    "quotes and spaces": CLEAN.replace("None,", ' "None" ,'),
    "capitals": CLEAN.replace("true", "TRUE").replace("false", "False"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "repeated header": CLEAN.replace("Genève", CLEAN.splitlines()[0] + "\nGenève"),
}


@pytest.mark.parametrize("name", SAVED)
def test_same_frame_however_saved(read, name):
    same(read(SAVED[name]))


def test_code_pages_are_never_guessed_silently(read):
    with pytest.warns(UserWarning, match="Windows-1252 it has 'Genève', 'Zürich'"):
        same(read(CLEAN.encode("cp1252")))
    russian = "site,y\nМосква,1\n".encode("cp1251")
    with pytest.raises(InputError, match="encoding="):
        read(russian)
    assert read(russian, encoding="cp1251")["site"].tolist() == ["Москва"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (" \n,,\n", {}, "empty"),
        ("a,b\n", {}, "No rows follow"),
        (bytes(range(256)) * 4, {}, "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"\.xls "),
        (b"PK\x03\x04junk", {}, "damaged"),
        ("<html><table>", {}, "HTML"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "ragged in line 3"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "ragged in line 3"),
        ("a,b,c\n1,2,3\n4,5,6,\n6,7,8\n", {}, "ragged in line 3"),
        ("a,b\n1,2,3\n4,5,6\n", {}, "ragged in lines 2, 3"),
        ('a,b\n1,"x\n2,y\n', {}, "Line 2 .* quote"),
        ("a,b, a\n1,2,3\n", {}, "repeats the column name 'a'"),
        ("x,1,2\ny,3,4\n", {}, "header_row="),
        ("a b\n1 2\n3 4\n", {}, "sep=' '"),
        ("a,b\nmg/L,years\n1,2\n3,4\n", {}, r"skip_rows=\[2\]"),
        (CLEAN + "Total,,159,1198,\n", {}, r"skip_rows=\[6\]"),
        (CLEAN + ",,159,,\n", {}, r"skip_rows=\[6\]"),
        (CLEAN + "\nSigned,,,,\nEnd of report\n", {}, r"skip_rows=\[7, 8\]"),
        ('a,b\n"1,200",1\n', {}, "'a' has '1,200' in line 2.*decimal="),
        ("a;b\n1.200;1\n", {}, "decimal="),
        ("a;b\n<1.200;1\n", {}, "decimal="),
        ('a,b\n1.200,"1,2"\n', {}, "decimal="),
        ("a;b\n0,5;1\n0.5;2\n", {}, "one way"),
        (CLEAN, {"decimal": ","}, "'dose' has '0.5'"),
        (CLEAN, {"decimal": "x"}, "decimal must"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"sep": "::"}, "one character"),
        (CLEAN, {"header_row": 0}, "count from 1"),
        (CLEAN, {"skip_rows": 2}, "list of lines"),
        (CLEAN, {"sheet": "a"}, "no sheets"),
    ],
)
def test_errors_name_the_cause_in_one_line(read, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: There is no such file"):
        read_table(tmp_path / "gone.csv")
    with pytest.raises(InputError, match="directory"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="name of a file"):
        read_table(3)


def test_options_settle_what_the_file_leaves_open(read):
    same(read(CLEAN + "Total,,159,1198,\n", skip_rows=[6]))
    assert len(read(CLEAN + "Total,,159,1198,\n", skip_rows=[])) == 5
    assert list(read("Title\nid,2020\na,1\n", header_row=2)) == ["id", "2020"]
    assert read("a b\n1   2\n", sep=" ").values.tolist() == [[1, 2]]
    assert read("a;b\n1.200;1\n", decimal=",")["a"].tolist() == [1200]
    assert read("a;b\n1.200;1\n", decimal=".")["a"].tolist() == [1.2]


@pytest.mark.parametrize(
    ("content", "columns", "n"),
    [
        ("fraction,y\nTotal,1\nDissolved,2\nTotal,3\n", ["fraction", "y"], 3),
        ("id,y,x\nS1,1,2\nS2,3,4\nS3,,\n", ["id", "y", "x"], 3),
        (",x,y\n,1,5\n,2,4\n,3,7\n,6,1\n", ["x", "y"], 4),
        (",y\n0,5\n1,6\n", ["Unnamed: 0", "y"], 2),
        ("site,y,\nA,ND,rerun\nB,2,\nC,3,\n", ["site", "y", "Unnamed: 2"], 3),
        ("a,b\n\nx,y\nz,w\nu,v\n", ["a", "b"], 3),
        ("Lab,Acme\n\ny,x\n1,2\n3,4\n", ["y", "x"], 2),
        ("y,note\n1,a;b\n2,c;d\n3,e\n", ["y", "note"], 3),
        ('y,note\n1,"two\nlines, ""quoted"" , too"\n', ["y", "note"], 1),
        ("y\n0,5\n1,5\n", ["y"], 2),
        ("y\n5\nDetected, not quantified\n7\n", ["y"], 3),
    ],
)
def test_no_row_or_column_is_lost(read, content, columns, n):
    frame = read(content)
    assert (list(frame), len(frame)) == (columns, n)


def test_the_files_decimal_mark_serves_its_lab_text(read):
    frame = read("y;x;z\n<1,200;0,5;1.200\n2,500;3;7\n")
    assert frame["z"].tolist() == [1200, 7]
    assert Outcome.parse(frame["y"], decimal=frame.attrs["decimal"]).values.tolist() == [1.2, 2.5]
    assert read("y,x\n<1,2\n").attrs == {}
    assert read("y;x\n<0.5;2,5\n").attrs == {}


@pytest.mark.parametrize(
    "cells",
    [
        ["1.5", "oops", "3"],
        ["1", "inf", "3"],
        ["007", "7", "12"],
        ["9007199254740993", "9007199254740992", "1"],
        ["EU", "NA", "AS"],
        ["Na", "Na", "Na"],
        ["None", "null", "true"],
    ],
)
def test_text_stays_text(read, cells):
    assert read("a,b\n" + "".join(f"{cell},1\n" for cell in cells))["a"].tolist() == cells


def test_invisible_differences_do_not_split_a_level(read):
    frame = read("site,y\nSão Paulo,1\nSa\u0303o\u00a0Paulo,2\n")
    assert frame["site"].tolist() == ["São Paulo"] * 2


def test_missing_values(read):
    frame = read("level,flag,n\nlow,TRUE,1\nNA,,2\n,false,3\n")
    assert frame["level"].isna().tolist() == [False, True, True]
    assert frame["flag"].tolist() == [True, pd.NA, False]


def test_floats_round_trip(read):
    rng = np.random.default_rng(0)
    numbers = (rng.normal(size=2000) * 10.0 ** rng.integers(-30, 30, 2000)).tolist()
    assert read("x\n" + "\n".join(map(repr, numbers)))["x"].tolist() == numbers


def test_workbook(workbook):
    same(read_table(workbook(data=ROWS)))
    titled = [["Lead survey"], [], *([None, *row] for row in ROWS)]
    same(read_table(workbook(lambda page: page.merge_cells("A1:F2"), data=titled)))
    same(read_table(workbook(notes=[["Read me"]], data=ROWS)))


def test_workbook_sheets(workbook):
    path = workbook(old=[["a", "b"], [1, 2]], new=ROWS)
    same(read_table(path, sheet="new"))
    same(read_table(path, sheet=1))
    for sheet in (None, "other", 2):
        with pytest.raises(InputError, match="sheet= one of 'old', 'new'"):
            read_table(path, sheet=sheet)


def test_workbook_cells(workbook):
    def show_as_limit(page):
        page["A2"].number_format = '"<"0.0'

    day = datetime.datetime(2024, 1, 5)
    rows = [["a", "b", "c", "d"], [20, "<0,5", day, "#DIV/0!"], [35.5, 1.234, day, 2]]
    frame = read_table(workbook(show_as_limit, data=rows))
    assert frame["a"].tolist() == ["<20", 35.5]
    assert Outcome.parse(frame["b"], decimal=frame.attrs.get("decimal")).values[1] == 1.234
    assert frame["c"].tolist() == ["2024-01-05"] * 2
    assert frame["d"].tolist() == ["#DIV/0!", 2]


def test_workbook_cells_that_would_pass_for_blanks(workbook):
    with pytest.raises(InputError, match="B2 has a formula"):
        read_table(workbook(data=[["a", "b"], [1, "=A2*2"]]))
    with pytest.raises(InputError, match="A2:A3 are merged"):
        read_table(workbook(lambda page: page.merge_cells("A2:A3"), data=ROWS))


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'ab01,,;\t\n\n\n". <é', "NA", "Total", "true"]), max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_text("".join(pieces), encoding="utf-8")
    try:
        frame = read_table(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert 0 < len(frame) <= pieces.count("\n")


def test_an_empty_line_in_a_single_column_is_not_dropped_in_silence(tmp_path):
    (path := tmp_path / "ages.csv").write_text("age\n30\n\n50\n\n")
    with pytest.warns(UserWarning, match="line 3"):
        assert read_table(path)["age"].tolist() == [30, 50]


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_what_comes_late_in_a_long_file_counts(read, encoding, monkeypatch):
    """It is parsed in blocks, each of which has its own idea of a column's type."""
    monkeypatch.setattr("cpmcore._tables.text._BLOCK", 1)
    rows = [f"{k % 7},{k},{k % 5},{k},north,{k}" for k in range(10_000)]
    lines = ["y,x,code,id,site,n", *rows, f"<0.5,0.5,007,{2**53 + 1}, Zürich ,3"]
    frame = read("\n".join(lines).encode(encoding))
    assert frame.iloc[-1].tolist() == ["<0.5", 0.5, "007", str(2**53 + 1), "Zürich", 3]
    assert frame.iloc[9999].tolist() == ["3", 9999, "4", "9999", "north", 9999]
    assert frame["n"].dtype == np.int64


@pytest.mark.parametrize("first", ["900", "<600"])
def test_points_that_may_group_thousands_between_tabs(read, first):
    text = f"y\tx\n{first}\t1\n3.024\t2\n10.701\t3\n"
    with pytest.warns(UserWarning, match="group thousands"):
        read(text)
    assert Outcome.parse(read(text, decimal=",")["y"], decimal=",").values[1] == 3024


@given(st.lists(st.sampled_from(["a", "0", "07", ",", ",", " ", "\t", "\r\n", "\n"]), max_size=60))
def test_the_survey_counts_as_splitting_does(pieces):
    text = "".join(pieces) + "\n"
    _, facts, last, *_ = survey(text.encode(), 0, 1, ord(","))
    rows = dict(enumerate((line.split(",") for line in text.splitlines()), 1))
    filled = {line: [bool(cell.strip()) for cell in row] for line, row in rows.items()}
    assert facts[:, :3].tolist() == [
        [k, len(row), sum(row)] for k, row in filled.items() if any(row)
    ]
    for k in range(4):
        cells = {line: row[k].lstrip(" ") for line, row in rows.items() if k < len(row)}
        padded = [line for line, cell in cells.items() if re.match(r"0\d", cell)]
        inked = [line for line, cell in cells.items() if cell.strip()]
        assert last[:, k].tolist() == [max(inked, default=0), max(padded, default=0)]


@pytest.mark.parametrize("again", ["\ufeffx,y", '"x","y"', "x, y ", " x,y"])
def test_a_repeated_header_is_dropped_however_it_is_padded(again, tmp_path):
    (tmp_path / "pages.csv").write_text(f"x,y\n1,2\n3,4\n{again}\n5,6\n7,9\n", encoding="utf-8")
    assert read_table(tmp_path / "pages.csv")["y"].tolist() == [2, 4, 6, 9]


def test_a_lone_group_of_thousands_among_small_decimals_is_warned_of(tmp_path):
    (tmp_path / "stray.csv").write_text("x;y\n1,5;3\n2,5;1\n1.250;2\n3,5;4\n")
    with pytest.warns(UserWarning, match="'1.250' in line 4, read as thousands"):
        assert read_table(tmp_path / "stray.csv")["x"][2] == 1250
