"""Every container and layout gives the same records, or a message that names the cause."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abm import InputError
from abm.data import files, workbooks
from abm.data.names import Names
from abm.data.reader import read_sheet
from abm.data.records import read_records

COUNTS = ("wolf", "host", "host.S", "host.I")
TIDY = pd.DataFrame(
    {"run": [1, 1, 1, 2, 2, 2], "time": [0, 1, 2] * 2, "wolf": [9, 1200, 7, 9, 8, 0]}
).assign(**{"host.I": [3, 4, 5, 3, 2, 1]})
RUNS = [run.drop(columns="run").reset_index(drop=True) for _, run in TIDY.groupby("run")]
ROWS = [list(TIDY), *TIDY.to_numpy().tolist()]


def read(data, mapping=None, counts=COUNTS, **options):
    names = Names(counts, mapping or {}, parameters=["i"])
    return read_records(read_sheet(data, names.expected(), **options), names)


def assert_tidy(records, columns=("wolf", "host.I")):
    assert records.columns == columns
    found = np.column_stack([records.replicate + 1, records.time, records.counts]).tolist()
    assert sorted(found) == TIDY[["run", "time", *columns]].to_numpy().tolist()


def wide(index, across, name):
    table = TIDY.pivot(index=index, columns=across)
    return table.set_axis([name.format(*pair) for pair in table], axis=1).reset_index()


FRAMES = {
    "plural and bare state": TIDY.rename(columns={"wolf": "count wolves", "host.I": "I"}),
    "a slider and a parameter": TIDY.rename(columns={"wolf": "n_wolves"}).assign(wolf=9, i=0.3),
    "a copy": TIDY.assign(Wolves=TIDY.wolf, Step=TIDY.time, seed=TIDY.run * 2**60),
    "a constant beside the run": TIDY.rename(columns={"run": "seed"}).assign(replicate=0),
    "runs under another name": TIDY.rename(columns={"run": "pond"}),
    "a named index": TIDY.set_index(["run", "time"]),
    "a nameless index": pd.concat([run.drop(columns="time") for run in RUNS], keys=[4, 7]),
    "an index that starts again": pd.concat([run.drop(columns="time") for run in RUNS]),
    "long": TIDY.melt(["run", "time"]),
    "long, by other names": TIDY.melt(["run", "time"], var_name="what", value_name="heads"),
    "long, in two columns": TIDY.melt(["run", "time"], value_name="n").assign(
        state=[None] * 6 + ["I"] * 6, variable=["wolf"] * 6 + ["host"] * 6
    ),
    "long, with other things": TIDY.assign(mood="good").melt(["run", "time"]),
    "a column for each run": wide("time", "run", "{}_{}"),
    "the run first": wide("time", "run", "run{1} {0}"),
    "a column for each time": wide("run", "time", "{}.{}"),
}


@pytest.mark.parametrize("name", FRAMES)
def test_layouts(name, tmp_path):
    assert_tidy(read(FRAMES[name]))
    FRAMES[name].to_csv(tmp_path / "runs.csv")
    assert_tidy(read(tmp_path / "runs.csv"))


def test_nameless_counts_need_a_map_unless_the_model_has_one():
    table = wide("time", "run", "{}{}")[["time", "wolf1", "wolf2"]]
    table = table.set_axis(["time", "V1", "V2"], axis=1)
    assert_tidy(read(table, counts=["wolf"]), ("wolf",))
    assert_tidy(read(table, {"value": "wolf"}), ("wolf",))
    with pytest.raises(InputError, match='--column "value=wolf"'):
        read(table)


def test_a_map_reaches_the_variables_of_a_long_table():
    table = TIDY.rename(columns={"wolf": "N1"}).melt(["run", "time"])
    assert read(table).left_out == ("N1",)
    assert_tidy(read(table, {"N1": "wolf"}))


def test_counts_that_differ_under_like_names_are_asked_about():
    with pytest.raises(InputError, match=r'"Wolves=wolf" or --column "n wolves=wolf"'):
        read(TIDY.rename(columns={"wolf": "Wolves"}).assign(**{"n wolves": range(6)}))


def test_trials_with_no_time_and_further_values():
    table = pd.DataFrame({"offered": [5, 10], "killed": [1, 4], "Attack": [0.5, 0.7]})
    names = Names(
        ["kills"], {"killed": "kills", "offered": "initial.prey"}, ["initial.prey", "attack"]
    )
    records = read_records(read_sheet(table), names, until=14)
    assert records.columns == ("kills", "initial.prey", "attack")
    assert records.counts.tolist() == [[1, 5, 0.5], [4, 10, 0.7]]
    assert (records.time.tolist(), records.replicate.tolist()) == ([14, 14], [0, 1])


BEHAVIORSPACE = '"BehaviorSpace results (NetLogo {})"\n"m.nlogo"\n"e"\n"01/02/2025"\n'
TEXTS = {
    "write.table": '"run" "time" "wolf" "host.I"\n'
    + "".join(f'"{9 - i}" {" ".join(map(str, row))}\n' for i, row in enumerate(ROWS[1:])),
    "margins": "Pond study\n\n" + "".join(f";;{';'.join(map(str, row))};\n" for row in ROWS),
    "a total": TIDY.to_csv(index=False) + "Total,,1233,18\n",
    "a note over two lines": TIDY.assign(note=["a\nb", *"cdefg"]).to_csv(index=False),
    "spreadsheet 5": BEHAVIORSPACE.format("5.3")
    + '"[run number]","1","1","2","2"\n"rain","3",,"3",\n"[steps]","2","2","2","2"\n\n'
    + '"[all run data]","count wolves","I","count wolves","I"\n'
    + ',"9","3","9","3"\n,"1200","4","8","2"\n,"7","5","0","1"\n',
    "spreadsheet 7": BEHAVIORSPACE.format("7.0")
    + '"[run number]","1","1","1","2","2","2"\n"[total steps]","2","2","2","2","2","2"\n\n'
    + '"[all run data]","[step]","count wolves","I","[step]","count wolves","I"\n'
    + ',"0","9","3","0","9","3"\n,"1","1200","4","1","8","2"\n,"2","7","5","2","0","1"\n',
}


@pytest.mark.parametrize("name", TEXTS)
def test_texts(name, tmp_path):
    (tmp_path / "runs").write_text(TEXTS[name])
    assert_tidy(read(tmp_path / "runs"))


def test_behaviorspace_with_final_values_only(tmp_path):
    text = (
        '"[run number]","1","2"\n"[steps]","20","13"\n\n"[final value]","wolf","wolf"\n,"7","0"\n'
    )
    (tmp_path / "runs").write_text(BEHAVIORSPACE.format("6.0") + text)
    records = read(tmp_path / "runs")
    assert (records.time.tolist(), records.counts.tolist()) == ([20, 13], [[7], [0]])


def test_lines_are_counted_as_an_editor_does(tmp_path):
    (tmp_path / "runs").write_text(TEXTS["a note over two lines"].replace(",8,", ",many,"))
    with pytest.raises(InputError, match="Line 7 of runs: 'many'"):
        read(tmp_path / "runs")


def test_a_second_table_is_not_read_as_the_first(tmp_path):
    (tmp_path / "runs").write_text("time,wolf\n0,9\n1,8\n\nwolf,time\n9,0\n7,1\n")
    with pytest.raises(InputError, match=r"Line 5 .*another table"):
        read(tmp_path / "runs")


@pytest.mark.parametrize("packing", [gzip, bz2, lzma], ids=lambda module: module.__name__)
def test_compressed_text_and_its_limit(packing, tmp_path, monkeypatch):
    packed = packing.compress(TIDY.to_csv().encode() + b"\n" * 5000)
    (tmp_path / "runs").write_bytes(packed)
    assert_tidy(read(tmp_path / "runs"))
    (tmp_path / "cut").write_bytes(packed[:-20])
    with pytest.raises(InputError, match="cannot be read as a compressed file"):
        read(tmp_path / "cut")
    monkeypatch.setattr(files, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match=r"limit of 0\.001 MB"):
        read(tmp_path / "runs")


def test_a_folder_or_an_archive_with_a_file_for_each_run(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    RUNS[0].assign(run=1).to_csv(folder / "t2.csv")
    RUNS[1].assign(run=1).iloc[:, ::-1].to_csv(folder / "t10.tsv", sep="\t", index=False)
    (folder / "README.txt").write_text("Each wolf is counted at each time.\n")
    with zipfile.ZipFile(tmp_path / "runs.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"runs/{file.name}")
    for source in (folder, tmp_path / "runs.zip"):
        assert_tidy(records := read(source))
        assert "README.txt" in records.sheet.notes[0]
    (folder / "t11.csv").write_text("time,wolf\n0,9\n1,lots\n")
    with pytest.raises(InputError, match=r"Line 3 of t11\.csv: 'lots'"):
        read(folder)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("ending", ["xlsx", "ods"])
def test_a_workbook_with_notes_and_margins(ending, tmp_path):
    with pd.ExcelWriter(path := tmp_path / f"runs.{ending}") as writer:
        pd.DataFrame({"wolf": ["size"], "x": [3]}).to_excel(writer, sheet_name="About")
        TIDY.set_index(["run", "time"]).to_excel(
            writer, sheet_name="Runs", startrow=3, startcol=2, merge_cells=ending == "xlsx"
        )
    assert_tidy(records := read(path))
    assert records.line(0) == f"Row 5 of sheet 'Runs' of runs.{ending}"


def test_a_choice_of_sheet(tmp_path):
    workbook(path := tmp_path / "runs.xlsx", old=ROWS[:4], new=ROWS)
    with pytest.raises(InputError, match=r"'old', 'new'.*--sheet"):
        read(path)
    for sheet in ("New", 2, "2"):
        assert_tidy(read(path, sheet=sheet))
    with pytest.raises(InputError, match="Did you mean 'new'"):
        read(path, sheet="neu")
    pages = {f"run {i}": [list(run), *run.to_numpy().tolist()] for i, run in enumerate(RUNS)}
    workbook(path, **pages)
    assert_tidy(read(path, sheet="*"))


def test_stored_numbers_are_never_read_as_grouped_digits(tmp_path):
    workbook(path := tmp_path / "rain.xlsx", rain=[["mm"], [1.234], ["2,5"], ["1.200"], ["n/a"]])
    assert read_sheet(path, ["mm"]).numbers("MM").tolist() == [1.234, 2.5, 1200]


def test_workbooks_past_the_limits(tmp_path, monkeypatch):
    book = workbook(path := tmp_path / "runs.xlsx", runs=ROWS)
    book["runs"]["ZZ40000"] = 1
    book.save(path)
    with pytest.raises(InputError, match=r"ZZ40000.*limit of 20,000,000 cells"):
        read(path)
    monkeypatch.setattr(workbooks, "MOST_BYTES", 10_000)
    with pytest.raises(InputError, match=r"limit of 0\.01 MB"):
        read(path)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.integers(0, 3)), min_size=1, max_size=5),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["", "{:,}"]),
)
def test_numbers_are_read_rightly_or_asked_about(tmp_path_factory, numbers, separator, mark, group):
    marks = str.maketrans(",.", ".," if mark == "," else ",.")
    cells = [f"{n / 10**d:{',' * bool(group)}.{d}f}".translate(marks) for n, d in numbers]
    path = tmp_path_factory.getbasetemp() / "numbers.txt"
    pd.DataFrame({"x": range(len(cells)), "y": cells}).to_csv(path, sep=separator, index=False)
    try:
        found = read_sheet(path, ["x", "y"], decimal=mark if separator == "," else None).numbers(
            "y"
        )
    except InputError as error:
        assert "--decimal" in str(error)
        found = read_sheet(path, ["x", "y"], decimal=mark).numbers("y")
    assert found == pytest.approx([n / 10**d for n, d in numbers])


def test_an_open_document_whose_repeats_pass_the_limit(tmp_path):
    cell = '<table:table-cell table:number-columns-repeated="1000" office:value-type="float"/>'
    row = f'<table:table-row table:number-rows-repeated="30000">{cell}</table:table-row>'
    with zipfile.ZipFile(tmp_path / "runs.ods", "w") as archive:
        archive.writestr("content.xml", f"<table:table>{row}</table:table>")
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read(tmp_path / "runs.ods")


def test_a_short_line_far_into_a_file_keeps_its_place(tmp_path):
    (tmp_path / "runs").write_text("x,y\n" + "1000,2000\n" * 200_000 + "\n3\n4,5\n")
    sheet = read_sheet(tmp_path / "runs", ["x", "y"])
    assert sheet.numbers("x")[-3:].tolist() == [1000, 3, 4]
    assert sheet.line(len(sheet) - 2) == "Line 200003 of runs"
