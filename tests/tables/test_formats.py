"""Compressed files, workbooks' number formats, and the files of statistical programs."""

import bz2
import contextlib
import datetime
import gzip
import io
import lzma
import random
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpmcore import InputError, Outcome, read_table
from cpmcore._tables import number_formats, opening

FRAME = pd.DataFrame({"lead": ["<0.5", "1.9", None, "3.4"], "dose": [0.0, np.nan, 2.5, 0.1]})
CSV = FRAME.to_csv(index=False).encode()
SAS = Path(__file__).with_name("lead.sas7bdat.gz")  # invented rows, written by ReadStat


def zipped(content, names=("lab.csv",)):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def xls(path, rows, code="General"):
    xlwt, _ = pytest.importorskip("xlwt"), pytest.importorskip("xlrd")
    page = (book := xlwt.Workbook()).add_sheet("data")
    for line, row in enumerate(rows):
        for k, cell in enumerate(row):
            page.write(line, k, cell, xlwt.easyxf(num_format_str=code if line == 1 > k else "0.0"))
    book.save(path)


def xlsx(path, rows, code="General", edit=lambda page: None):
    page = (book := pytest.importorskip("openpyxl").Workbook()).active
    for row in rows:
        page.append(row)
    page["A2"].number_format = code
    edit(page)
    book.save(path)


def rows_of(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).values.tolist()]


def readstat(name):
    return lambda path: getattr(pytest.importorskip("pyreadstat"), name)(FRAME, str(path))


def parquet(path):
    pytest.importorskip("pyarrow")
    FRAME.astype({"dose": "float32"}).to_parquet(path)


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV)),
    "bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": lambda path: path.write_bytes(zipped(CSV, ["__MACOSX/._lab.csv", "lab.csv"])),
    "parquet": parquet,
    "dta": lambda path: FRAME.astype({"dose": "float32"}).to_stata(path, write_index=False),
    "dta 118": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "xpt": readstat("write_xport"),
    "sav": readstat("write_sav"),
    "xls": lambda path: xls(path, rows_of(FRAME)),
    "xlsx": lambda path: xlsx(path, rows_of(FRAME)),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "download"


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_columns(kind, path):
    WRITERS[kind](path)
    frame = read_table(path, columns=["dose", "lead"])
    assert rows_of(frame) == rows_of(FRAME[["dose", "lead"]])


def test_sas_with_a_special_missing_value_and_dates():
    pytest.importorskip("pyreadstat")
    day = datetime.datetime
    assert rows_of(read_table(SAS)) == [
        ["lead", "dose", "day"],
        ["<0.5", 0, day(2020, 12, 31)],
        ["1.9", None, day(2021, 1, 1)],
        [None, 2.5, None],
        ["3.4", None, day(2022, 1, 1)],
    ]


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [
        ("parquet", "pyarrow.parquet", "parquet"),
        ("xpt", "pyreadstat", "stats"),
        ("xls", "xlrd", "excel"),
        ("xlsx", "openpyxl", "excel"),
    ],
)
def test_a_missing_extra_is_named(kind, module, extra, path, monkeypatch):
    WRITERS[kind](path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"'{extra}' extra"):
        read_table(path)


def test_spss_missing_codes_and_labels(path):
    data = {"lead": [1.5, -9, -8, 2], "grade": [3.0, 1, 9, 2], "age": [30.0, 99, 41, 52]}
    pytest.importorskip("pyreadstat").write_sav(
        pd.DataFrame(data),
        str(path),
        missing_ranges={"lead": [{"lo": -9, "hi": -1}], "grade": [9]},
        variable_value_labels={
            "lead": {-9: "Not detected", -8: "Refused"},
            "grade": {1: "mild", 2: "bad", 3: "awful", 9: "unknown"},
            "age": {99: "unknown"},
        },
    )
    frame = read_table(path, columns=["lead", "grade"])
    assert repr(Outcome.parse(frame["lead"], limit=1)) == "Outcome([1.5, <1, nan, 2])"
    assert frame["grade"].cat.codes.tolist() == [2, 0, -1, 1]
    assert list(frame["grade"].cat.categories) == ["mild", "bad", "awful"]
    with pytest.warns(UserWarning, match="99.0 = unknown"):
        assert read_table(path)["age"].tolist() == data["age"]


def test_stata_missing_codes_and_labels(path):
    data = {"lead": [1.5, "a", "b", 2.0], "site": [2, 1, "a", 1]}
    pytest.importorskip("pyreadstat").write_dta(
        pd.DataFrame(data),
        str(path),
        missing_user_values={"lead": ["a", "b"], "site": ["a"]},
        variable_value_labels={"lead": {"a": "<LOD"}, "site": {1: "west", 2: "east", "a": "lost"}},
    )
    frame = read_table(path)
    assert repr(Outcome.parse(frame["lead"], limit=1)) == "Outcome([1.5, <1, nan, 2])"
    assert rows_of(frame[["site"]])[1:] == [["east"], ["west"], [None], ["west"]]


def test_parquet_keeps_long_ids_beside_a_gap(path):
    pytest.importorskip("pyarrow")
    ids = [2**60, None, 2**60 + 1]
    pd.DataFrame({"id": pd.array(ids, "Int64")}).to_parquet(path)
    assert rows_of(read_table(path))[1:] == [[one] for one in ids]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_that_unpacks_too_far_is_refused(pack, path, monkeypatch):
    path.write_bytes(pack(b"y,x\n" + b"1,2\n" * 50_000))
    monkeypatch.setattr(opening, "_ALWAYS_ALLOWED", 100_000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_table(path)


def test_the_stated_sizes():
    for packed, most in (10**3, 10**8), (10**6, 2 * 10**8), (10**8, 2 * 10**9):
        opening.check_growth(most, packed)
        with pytest.raises(InputError, match=f"{most // 10**6:,} MB"):
            opening.check_growth(most + 1, packed)


def test_an_archive_of_several_files_names_them(path):
    path.write_bytes(zipped(CSV, ["a.csv", "b.csv"]))
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv'"):
        read_table(path)


SHOWN = [
    (5, '"<"0.0', "<5"),
    (5, r"\<General", "<5"),
    (5, '0.0" U"', "<5"),
    (5, '_("<"* 0.0_)', "<5"),
    (5, "[$<]0", "<5"),
    ("5", '"<"@', "<5"),
    (5, '"ND ("0.0")"', "<5"),
    (0, '0.0;-0.0;"ND"', "<1"),
    (-5, '0.0;"<"0.0', "<5"),
    (-5, '[<0]0.0" U";0.0', "<5"),
    (-5, '"<"0;"<"0', "<5"),
    (-5, '"<"0.0', "<-5"),
    (-5, '0.0;"<"-0.0', "<-5"),
    (0.2, '[<0.5]"<0.5";0.0', "<0.5"),
    (0.75, '[<0.5]"<0.5";0.0', "0.75"),
    (2000, '[>1000]">1000";[<1]"<1";General', ">1000"),
    (-5, '0" mg";[Red]0" mg"', "-5"),
    (-5, "0;(0)", "-5"),
    (0, '0;-0;"-"', "0"),
    (1234.5, "[$€-407]#,##0", "1234.5"),
]


@pytest.mark.parametrize(
    ("write", "stored", "code", "expected"),
    [(xlsx, *case) for case in SHOWN] + [(xls, *case) for case in SHOWN[::4]],
)
def test_a_cell_is_read_as_the_sheet_shows_it(write, stored, code, expected, path):
    write(path, [["y", "x"], [stored, 1], [7.5, 2]], code)
    assert repr(Outcome.parse(read_table(path)["y"], limit=1)) == f"Outcome([{expected}, 7.5])"


def test_a_number_that_its_format_hides_is_blank(path):
    xlsx(path, [["y", "x"], [5, 1], [7.5, 2]], ";;;")
    with pytest.warns(UserWarning, match="hides.*line 2"):
        assert read_table(path)["y"].isna().tolist() == [True, False]


def test_a_conditional_rule_that_shows_limits_is_refused(path):
    pytest.importorskip("openpyxl")
    from openpyxl.formatting import Rule
    from openpyxl.styles.differential import DifferentialStyle
    from openpyxl.styles.numbers import NumberFormat

    style = DifferentialStyle(numFmt=NumberFormat(170, '"<"0.0'))
    rule = Rule("cellIs", operator="lessThan", formula=["6"], dxf=style)
    rows = [["y", "x"], [5, 1], [7.5, 2]]
    xlsx(path, rows, edit=lambda page: page.conditional_formatting.add("A2:A9", rule))
    with pytest.raises(InputError, match="A2:A9 have a conditional"):
        read_table(path)
    assert read_table(path, columns=["x"])["x"].tolist() == [1, 2]


def test_any_number_format_gives_a_cell_that_is_read_or_refused():
    rng = random.Random(0)
    pieces = [*'0#?.,;;%@"\\_*<>-()[]$U ', "E+00", "General", "[<1]", "[>=-2]", "[=0]", '"ND"']
    for _ in range(500):
        code = "".join(rng.choices(pieces, k=rng.randint(1, 8)))
        numbers = rng.choices([0, 5, -5, 0.25, 1e300, -1e-7], k=2)
        cells = [
            *(number_formats.shown(n, code) for n in numbers),
            number_formats.shown_text("3", code),
        ]
        with contextlib.suppress(InputError):
            cells = number_formats.undressed(np.array(cells, dtype=object))
            assert len(Outcome.parse(cells, limit=1)) == 3


def mutated(content, rng, pieces):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.randint(0, 2)] = rng.choice(pieces)
    return content


@pytest.mark.parametrize("kind", ["csv", "gzip", "zip", "parquet", "dta 118", "xls", "xlsx"])
def test_a_damaged_file_is_read_or_refused(kind, path):
    rng = random.Random(kind)
    if kind == "csv":
        content = (
            b"# run 7\nid,y,x\n" + b'S1,<0.5,1\nS2,"1,200",2.5\nS3,ND,3\n' * 3 + b"\nMean,2,2\n"
        )
    else:
        WRITERS[kind](path)
        content = path.read_bytes()
    pieces = [
        b"",
        b"\r\n",
        b"1e999",
        b"\xef\xbb\xbf",
        *(bytes([b]) for b in b'\0\xff\xe9",;\t\n#. 0'),
    ]
    for _ in range(100 if kind == "csv" else 12):
        path.write_bytes(mutated(content, rng, pieces))
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("ignore", UnicodeWarning)
            assert len(
                read_table(path, skip_rows=rng.choice([None, []]) if kind == "csv" else None)
            )
