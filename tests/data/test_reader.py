"""Files as people save them give the clean file's numbers, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm import InputError
from abm.data.names import Names
from abm.data.reader import read_sheet
from abm.data.records import read_records

COLUMNS = ("mimic", "predator", "predator.keen")
CLEAN = "replicate,time,mimic,predator.keen\n1,0,1200,0\n1,0.5,1150,7\n2,0,1200,0\n2,0.5,987,11\n"
GERMAN = CLEAN.replace(",", ";").replace("0.5", "0,5")
NETLOGO = """"BehaviorSpace results (NetLogo 6.4.0)","Table version 2.0"
"mimicry.nlogo"
"experiment"
"01/02/2025 10:11:12:130 +0100"
"min-pxcor","max-pxcor","min-pycor","max-pycor"
"-16","16","-16","16"
"[run number]","attack-rate","[step]","ticks","count mimics","count predators with [keen?]"
"2","1","0","0","1200","0"
"1","1","0","0","1200","0"
"1","1","1","0.5","1150","7"
"2","1","1","0.5","987","11"
"""
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped digits": GERMAN.replace("1200", "1.200").replace("1150", "1 150"),
    "quoted grouping": CLEAN.replace("1200", '"1,200"'),
    "separator hint": "sep=;\n" + GERMAN,
    "title rows": "Mimic runs, time series\nsize,100\n\n" + CLEAN,
    "title that names columns": "time,mimic\nmade on Monday\n\n\n\n" + CLEAN,
    "code page": ("Räuber und Beute\n" + GERMAN).encode("cp1252"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "letter case": CLEAN.upper(),
    "other spellings": CLEAN.replace("replicate,time", "Run, Time (years) ").replace(".k", "_K"),
    "padding": CLEAN.replace(",", " , "),
    "spaces": CLEAN.replace(",", "   "),
    "comments": "# made by hand, 2 runs\n#" + CLEAN + "# 4, 5, 6\n",
    "units and a note": CLEAN.replace("keen\n", "keen\n,years,n,n\n") + "end of file\n",
    "two files joined": CLEAN.replace("\n2,0,", "\n" + CLEAN.split("\n")[0] + "\n2,0,"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "floats": CLEAN.replace("1200", "1.2E+03").replace("\n1,0,", "\n1.0,0.0,"),
}


def read_table(data, counts=COLUMNS, mapping=None, decimal=None, **options):
    names = Names(counts, mapping or {})
    return read_records(read_sheet(data, names.expected(), decimal=decimal, **options), names)


def read(tmp_path, content, mapping=None, decimal=None):
    path = tmp_path / "runs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, COLUMNS, mapping, decimal)


def assert_clean(table):
    lines = np.column_stack([table.labels[table.replicate], table.time, table.counts]).tolist()
    assert table.columns == ("mimic", "predator.keen")
    assert sorted(lines) == [[1, 0, 1200, 0], [1, 0.5, 1150, 7], [2, 0, 1200, 0], [2, 0.5, 987, 11]]


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name):
    assert_clean(read(tmp_path, SAVED[name]))


@pytest.mark.parametrize("order", [1, -1])
def test_behaviorspace_with_a_column_map_in_either_order(tmp_path, order):
    pair = ("count predators with [keen?]", "predator.keen")[::order]
    assert_clean(read(tmp_path, NETLOGO, dict([pair])))


def test_a_reporter_with_a_condition_is_not_taken_for_the_whole_species(tmp_path):
    assert read(tmp_path, NETLOGO).columns == ("mimic",)


def test_parquet_and_an_indexed_frame(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN)
    frame = pd.read_csv(tmp_path / "clean.csv").set_index(["replicate", "time"])
    frame.to_parquet(tmp_path / "runs.dat")
    assert_clean(read_table(tmp_path / "runs.dat", COLUMNS, None, None))
    assert_clean(read_table(frame, COLUMNS, None, None))


def test_a_mark_that_could_be_decimal_or_grouping_is_asked_about(tmp_path):
    doubtful = "time;mimic\n0;1.200\n1;1.150\n"
    with pytest.raises(InputError, match=r"Line 2 .*could be 1\.200 or 1200.*--decimal"):
        read(tmp_path, doubtful)
    assert read(tmp_path, doubtful, decimal=",").counts.ravel().tolist() == [1200, 1150]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        (CLEAN.split("\n")[0], "no records"),
        (CLEAN.split("\n", 1)[1], "no header"),
        (CLEAN.replace("time", "hours"), "no column 'time'.*hours"),
        ("replicate,time,sheep\n1,0,5\n", "none of the model's counts.*sheep"),
        (CLEAN.replace("987", "many"), "Line 5 .*'many' under 'mimic' is not a number"),
        (CLEAN.replace("0.5", "0,5"), "Line 3 .*more values.*semicolons"),
        (CLEAN.replace("\n1,0.5", "\n,0.5"), "Line 3 .*no replicate"),
        (CLEAN.replace("predator.keen", "mimic"), "2 columns that could be 'mimic'"),
        (CLEAN.replace("987", '"987'), "quotes"),
        ('"BehaviorSpace results"\n"[run number]","1"\n"[all run data]","x"\n', "table output"),
        (b"PK\x03\x04....", "workbook"),
        (b"PAR1 and no more", "Parquet"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_bad_maps_and_paths_name_the_cause(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'predator'"):
        read(tmp_path, CLEAN, {"wolves": "predtor"})
    with pytest.raises(InputError, match="no column 'wolves'"):
        read(tmp_path, CLEAN, {"wolves": "predator"})
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / "absent.csv", COLUMNS, None, None)


@given(st.integers(0, 10**12), st.integers(0, 4), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_in_any_locale_come_back(number, places, marks):
    value = number / 10**places
    text = f"{value:,.{places}f}".translate(str.maketrans(",.", marks))
    sheet = read_sheet(pd.DataFrame({"x": [text]}), decimal=marks[1])
    assert sheet.numbers("x")[0] == pytest.approx(value)
