import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea
from jaxpea.data.numerals import readings
from jaxpea.estimation.observables import named_series

C, Y = 1000.25 + np.arange(24) ** 2, np.arange(24) / 8 - 1
DAYS = [datetime.date(1997 + i // 4, 1 + 3 * (i % 4), 1) for i in range(24)]


def read(source, **options):
    found = named_series(source, options.get("sheet"), ["c", "y"], {})
    return found.data["c"], found.data["y"], " ".join(found.notes)


def text(date=str, number=str, between=",", header="date c y"):
    rows = ([date(d), number(c), number(y)] for d, c, y in zip(DAYS, C, Y, strict=True))
    return "".join(between.join(row) + "\n" for row in (header.split(), *rows))


def saved(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def without(content, row):
    lines = content.splitlines(keepends=True)
    return "".join(lines[: row - 1] + lines[row:])


CLEAN = text()
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": text(between="\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Séries für das Modell\n\n" + CLEAN).encode("cp1252"),
    "decimal commas": text(number=lambda x: str(x).replace(".", ","), between=";"),
    "thousands": text(number=lambda x: f'"{x:,.3f}"'),
    "european thousands": text(
        number=lambda x: f"{x:,.4f}".translate(str.maketrans(",.", ".,")), between=";"
    ),
    "sep line": "sep=;\n" + text(between=";"),
    "title and blanks": "US data, 1997 to 2002,,\n,,\n" + CLEAN.replace("\n1999", "\n\n1999"),
    "spaces and case": text(between=" , ", header="Date C Y"),
    "spaces alone": text(between="   "),
    "spaces and decimal commas": text(number=lambda x: str(x).replace(".", ","), between=" "),
    "newest first": "date,c,y\n" + "".join(CLEAN.splitlines(keepends=True)[:0:-1]),
    "missing ends": CLEAN.replace("y\n", "y\n1996-10-01,NA,3\n") + "2003-01-01,5,\nSource: none\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_to_save_a_table_gives_the_clean_series(tmp_path, form):
    c, y, notes = read(saved(tmp_path, FORMS[form]))
    np.testing.assert_array_equal([c, y], [C, Y])
    assert bool(notes) == (form in ("newest first", "missing ends"))


def test_a_single_column_is_not_split_at_its_decimal_commas(tmp_path):
    content = "US data, 1997 to 2002\n\ny\n" + "".join(f"{y:.4f}\n".replace(".", ",") for y in Y)
    found = named_series(saved(tmp_path, content), None, ["y"], {})
    np.testing.assert_allclose(found.data["y"], Y, atol=1e-4)


SPELLINGS = {
    "quarter": lambda d: f"{d.year}Q{d.month // 3 + 1}",
    "quarter first": lambda d: f"Q{d.month // 3 + 1} {d.year}",
    "colon": lambda d: f"{d.year}:{d.month // 3 + 1}",
    "fraction": lambda d: str(d.year + d.month // 3 / 4),
    "serial": lambda d: str((d - datetime.date(1899, 12, 30)).days),
    "year": lambda d: str(1950 + DAYS.index(d)),
}
for pattern in (
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%b-%y",
    "%Y%m%d",
    "%YM%m",
    "%Y-%m-%d 00:00:00",
):
    SPELLINGS[pattern] = lambda d, pattern=pattern: d.strftime(pattern)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling_are_read_well_enough_to_show_a_missing_period(tmp_path, spelling):
    content = text(SPELLINGS[spelling])
    c, _, notes = read(saved(tmp_path, content))
    assert list(c) == list(C) and not notes
    with pytest.raises(pea.InputError, match=r"row 7, column 'date'.*missing between"):
        read(saved(tmp_path, without(content, 7)))


def test_frames_and_workbooks_give_the_clean_series(tmp_path):
    frame = pd.DataFrame({"c": C, "y": Y}, pd.period_range("1997Q1", periods=24, freq="Q"))
    apart = frame.reset_index(drop=True).assign(year=frame.index.year, quarter=frame.index.quarter)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="Read me")
        frame.to_timestamp().to_excel(book, sheet_name="Data", startrow=3, startcol=1)
    for source in (frame, frame[::-1], apart, frame.convert_dtypes(), tmp_path / "book.xlsx"):
        np.testing.assert_array_equal(read(source)[:2], [C, Y])
    for source in (frame, apart):
        with pytest.raises(pea.InputError, match="missing between"):
            read(source.drop(source.index[5]))
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "book.xlsx").read_bytes()[:900])
    with pytest.raises(pea.InputError, match=r"not a whole \.xlsx"):
        read(tmp_path / "cut.xlsx")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("1009.25", ""), "row 5, column 'c': a value is missing inside"),
        (CLEAN.replace("1009.25", "about 1009"), "row 5, column 'c': 'about 1009' is not a number"),
        (CLEAN.replace("1009.25", "1009,25"), "row 5: 4 cells under a header of 3"),
        (CLEAN + "Total,9,9\n", "row 26, column 'date': 'Total' is not a date"),
        (CLEAN.replace("1997-07", "1997-04"), "row 4, column 'date'.*stands twice"),
        (text(header="c c y"), "'c' could be column 1 .* and 2"),
        (text(number=lambda _: "1,250", between=";"), "could be 1250 or 1.25"),
        (CLEAN[:200], "rows 2 to .* columns c, y: the sample has . complete periods"),
        ("", "empty"),
    ],
)
def test_a_flaw_is_named_with_its_row_and_column(tmp_path, content, cause):
    with pytest.raises(pea.InputError, match=cause):
        read(saved(tmp_path, content))


@given(st.floats(allow_nan=False))
def test_any_number_is_read_back_under_either_decimal_mark(x):
    assert readings(repr(x))["."] == x == readings(repr(x).replace(".", ","))[","]
