import gzip
import io
import os
import threading

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm.experiments.storage.exporting import Export, guarded, unguarded
from tests.experiments import pond
from tests.experiments.helpers import run


@pytest.fixture(scope="module")
def result():
    return run(sweep={"birth": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("name", "start", "read"),
    [
        ("a.CSV", b'"replicate","time"', pd.read_csv),
        ("run_0.5", b'"replicate","time"', pd.read_csv),
        ("a.tsv", b'"replicate"\t"time"', pd.read_table),
        ("a.tsv.gz", b"\x1f\x8b", pd.read_table),
        ("a.csv.bz2", b"BZh", pd.read_csv),
        ("a.xz", b"\xfd7zXZ", pd.read_csv),
        ("a.parquet", b"PAR1", pd.read_parquet),
    ],
)
def test_a_file_holds_what_its_ending_says(name, start, read, result, tmp_path):
    result.to_csv(tmp_path / name)
    Export(tmp_path / f"frame-{name}").write_frame(result.agents)
    assert (tmp_path / name).read_bytes().startswith(start)
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(read(path), result.agents)


@pytest.mark.parametrize("name", ["y.xlsx", "y.json", "y.csv.zip", "y.parquet.gz", "y.rds", "y.7z"])
def test_any_other_ending_is_refused(name, result, tmp_path):
    with pytest.raises(abm.InputError, match=r"abm writes no .* End the name in \.csv"):
        result.to_csv(tmp_path / name)
    assert not os.listdir(tmp_path)


def test_a_compressed_file_knows_only_its_own_name(result, tmp_path):
    result.to_csv(tmp_path / "a.csv.gz")
    assert (tmp_path / "a.csv.gz").read_bytes()[10:].startswith(b"a.csv\0")


@pytest.mark.parametrize("links", [True, False])
def test_of_two_exports_at_once_one_is_whole_and_one_is_refused(links, tmp_path, monkeypatch):
    def no_links(*_):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", no_links)
    both, ends = threading.Barrier(2, timeout=60), {}

    def export(number):
        def parts():
            for _ in range(3):
                both.wait()
                yield pa.table({"n": [number] * 10_000 * number})

        try:
            Export(tmp_path / "a.csv.gz").write_parts(pa.table({"n": []}), parts())
            ends["written"] = number
        except abm.InputError as refusal:
            ends["refused"] = str(refusal)

    threads = [threading.Thread(target=export, args=(number,)) for number in (1, 2)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert "exists already" in ends["refused"] and os.listdir(tmp_path) == ["a.csv.gz"]
    lines = gzip.decompress((tmp_path / "a.csv.gz").read_bytes()).split()[1:]
    assert lines == [b"%d" % ends["written"]] * 30_000 * ends["written"]


@pytest.mark.parametrize("stage", ["=1+1", "@sum(A1)", "-2+3", "+A1"])
def test_no_stage_reaches_a_spreadsheet_as_a_formula(stage, tmp_path):
    model = abm.Model(
        "pond",
        species=[pond.fish],
        parameters=pond.p,
        schedule=abm.Flow(stage, pond.rules),
        initial={"fish": 1},
    )
    result = run(model, engine="mesa", size=2, replicates=1, until=0.1)
    result.to_csv(parts := io.BytesIO())
    Export(frame := io.BytesIO()).write_frame(result.agents)
    for file in (parts, frame):
        assert set(pd.read_csv(io.BytesIO(file.getvalue()))["stage"]) == {"start", f"'{stage}"}
    result.to_csv(tmp_path / "a.parquet")
    assert stage in set(pd.read_parquet(tmp_path / "a.parquet")["stage"])


@given(st.text("'=+-@ \t1.a", max_size=5))
def test_guarded_text_reads_back(text):
    assert unguarded(guarded(text)) == text
    assert not guarded(text).lstrip().startswith(("=", "@"))
