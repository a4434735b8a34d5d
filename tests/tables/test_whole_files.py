"""A stored file gives all its rows, orders, durations and identifiers, or else an error."""

import datetime
import re
import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cpmcore import InputError, read_table

ROWS = pd.DataFrame({"y": np.arange(100) / 8, "x": np.arange(100.0) % 7, "site": "north"})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "download"


@pytest.fixture
def readstat():
    return pytest.importorskip("pyreadstat")


@pytest.fixture
def parquet(path):
    arrow, module = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")

    def write(cells, kind, **options):
        module.write_table(arrow.table({"y": arrow.array(cells, kind(arrow))}), path, **options)

    return write


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_data_sets_gives_one_by_name(version, path, readstat):
    frames, parts = {"LAB": ROWS, "DEMO": ROWS[["x"]].head(35)}, []
    for name, frame in frames.items():
        readstat.write_xport(frame, str(path), table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])
    for sheet in None, "ADSL":
        with pytest.raises(InputError, match="Pass sheet= one of 'LAB', 'DEMO'"):
            read_table(path, sheet=sheet)
    for sheet, name in ("lab", "LAB"), ("DEMO", "DEMO"), (1, "DEMO"):
        assert read_table(path, sheet=sheet).to_dict("list") == frames[name].to_dict("list")


@pytest.mark.parametrize("kind", ["xpt 5", "xpt 8", "sav", "packed sav", "zsav", "dta", "parquet"])
def test_a_file_that_is_cut_short_is_refused(kind, path, readstat):
    if kind.startswith("xpt"):
        readstat.write_xport(ROWS, str(path), file_format_version=int(kind[-1]))
    elif kind.endswith("sav"):
        packing = {"compress": kind == "zsav", "row_compress": kind == "packed sav"}
        readstat.write_sav(ROWS, str(path), **packing)
    elif kind == "dta":
        ROWS.to_stata(path, write_index=False)
    else:
        pytest.importorskip("pyarrow")
        ROWS.to_parquet(path)
    content = path.read_bytes()
    assert len(read_table(path)) == len(ROWS)
    # Version 5 states no count, so a cut at the end of both a row and a record leaves no trace.
    start = content.find(b"OBS     HEADER") + 60
    for end in {*range(160, len(content) - 80, 160), *range(161, len(content) - 80, 397)}:
        if kind != "xpt 5" or (end - start) % 21:
            path.write_bytes(content[:end])
            with pytest.raises(InputError):
                read_table(path)


def test_ordered_levels_in_parquet_keep_their_order_or_are_refused(path):
    pytest.importorskip("pyarrow")

    def write(levels, **options):
        cells = pd.Categorical(levels[::-1] * 3, levels, ordered=True)
        pd.DataFrame({"y": cells, "x": 1.0}).to_parquet(path, **options)

    write(["low", "mid", "high"], row_group_size=2)
    assert list(read_table(path)["y"].cat.categories) == ["low", "mid", "high"]
    for levels, options in ([3, 2, 1], {}), (["low", "mid", "high"], {"use_dictionary": False}):
        write(levels, **options)
        with pytest.raises(InputError, match="'y' had ordered levels, but the file has lost"):
            read_table(path)
        assert len(read_table(path, columns=["x"])) == 9


def test_an_enum_of_polars_keeps_its_order(path):
    polars, _ = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    levels = ["low", "médium; or so", "unused", "high"]
    cells = polars.Series(["high", "low", None, levels[1]], dtype=polars.Enum(levels))
    polars.DataFrame({"y": cells}).write_parquet(path)
    assert read_table(path)["y"].cat.codes.tolist() == [3, 0, -1, 1]


@pytest.mark.parametrize(
    ("first", "convert", "kind"),
    [
        (10**30, Decimal, lambda arrow: arrow.decimal128(38, 0)),
        (10**17, Decimal, lambda arrow: arrow.decimal128(38, 9)),
        (2**63 + 5, int, lambda arrow: arrow.uint64()),
    ],
)
def test_long_identifiers_stay_exact(first, convert, kind, path, parquet):
    parquet([convert(first), None, convert(first + 1)], kind)
    ids = read_table(path)["y"]
    assert ids.isna().tolist() == [False, True, False]
    assert list(map(int, ids.dropna())) == [first, first + 1]


@pytest.mark.parametrize(
    ("write", "forms", "origin", "per_day"),
    [
        ("write_sav", ["TIME8", "MOYR8", "DATETIME20"], (1582, 10, 14), 86_400),
        ("write_sav", ["DTIME11", "QYR8", "YMDHMS19"], (1582, 10, 14), 86_400),
        ("write_xport", ["TIME8.", "MONYY7.", "DATETIME20."], (1960, 1, 1), 1),
        ("write_xport", ["HHMM5.", "YYQ6.", "E8601DT19."], (1960, 1, 1), 1),
    ],
)
def test_durations_and_dates(write, forms, origin, per_day, path, readstat):
    hours, day = np.array([2, 26, 50, -1, np.nan]), datetime.datetime(2021, 4, 1)
    days = (day - datetime.datetime(*origin)).days
    data = {"span": 3600 * hours, "day": float(days * per_day), "at": days * 86_400 + 90.5}
    formats = dict(zip(data, forms, strict=True))
    getattr(readstat, write)(pd.DataFrame(data), str(path), variable_format=formats)
    frame = read_table(path)
    np.testing.assert_array_equal(frame["span"] / pd.Timedelta(hours=1), hours)
    assert (frame["day"][0], frame["at"][0]) == (day, day + datetime.timedelta(seconds=90.5))


def test_a_missing_code_for_a_limit_among_labelled_values(path, readstat):
    labels = {1: "low", 2: "high", 97: ">ULOQ", 98: "<LOD", 99: "refused"}
    readstat.write_sav(
        pd.DataFrame({"y": [2.0, 98, 1, 99, 97]}),
        str(path),
        missing_ranges={"y": [{"lo": 97, "hi": 99}]},
        variable_value_labels={"y": labels},
    )
    y = read_table(path)["y"]
    assert list(y.cat.categories) == ["<LOD", "low", "high", ">ULOQ"]
    assert y.cat.codes.tolist() == [2, 0, 1, -1, 3]


def workbook(path, count, edit):
    page = (book := pytest.importorskip("openpyxl").Workbook()).active
    for row in [["y", "x"], *([k / 4, k % 7] for k in range(count))]:
        page.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, edit(text) if "worksheets/" in name else text)


def far_cells(inside):
    far = rf'\g<0><c r="XFD\1" s="0">{inside}</c>'
    return lambda text: re.sub(r'<c r="B(\d+)".*?</c>', far, text)


def test_far_cells_of_a_workbook_give_the_table(path):
    workbook(path, 2000, far_cells(""))
    assert read_table(path).shape == (2000, 2)
    workbook(path, 50, far_cells("<v>1</v>"))
    assert read_table(path, header_row=1).shape == (50, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_small_files_that_would_swell_are_refused_under_a_cap(tmp_path, path, parquet, readstat):
    import pyarrow as arrow

    long = arrow.DictionaryArray.from_arrays(np.zeros(200_000, np.int32), ["z" * 20_000])
    arrow.parquet.write_table(arrow.table({"y": long}), tmp_path / "text", store_schema=False)
    lists = arrow.ListArray.from_arrays(np.arange(200_001, dtype=np.int32), long)
    arrow.parquet.write_table(arrow.table({"y": lists}), tmp_path / "lists", store_schema=False)
    workbook(tmp_path / "columns", 3000, far_cells("<v>1</v>"))
    workbook(tmp_path / "rows", 5, lambda text: re.sub(r'(r="[AB]?)6"', r'\g<1>2000000000"', text))
    script = """if True:
        import resource, sys
        from cpmcore import InputError, read_table
        resource.setrlimit(resource.RLIMIT_DATA, (2_500_000_000,) * 2)
        for path in sys.argv[1:]:
            try:
                read_table(path)
            except InputError as error:
                print(error)
    """
    paths = [str(tmp_path / name) for name in ("text", "lists", "columns", "rows")]
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert (done.stdout.count("more than 100 MB"), done.stdout.count("1,048,576")) == (3, 1), done
