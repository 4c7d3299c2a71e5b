"""Layers and networks are read as GIS programs, R, pandas and spreadsheets save them."""

import gzip
from math import nan

import numpy as np
import pytest

from abm import Grid, InputError, Network
from abm.data.links import read_network
from abm.data.rasters import read_raster

MAP = [[1.5, 2, nan], [4, 5.25, 6]]
HEAD = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 2\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="soil.txt"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "NODATA_value -1\n1.5 2 -1\n4 5.25 6\n",
        HEAD.upper().replace("\n", "\r\n") + " 1,5 2 -9999 \r\n 4 5,25 6",
        HEAD + "nodata_value nan\n1.5 2\nnan 4\n5.25 6\n",
        HEAD + "NODATA_value -3.4028234663852886e+38\n1.5 2 -3.402823e+38\n4 5.25 6\n",
        gzip.compress((HEAD + "1.5 2 -9999 4 5.25 6").encode(), mtime=0),
        "1.5,2,\n4,5.25,6\n",
        "1,5;2;\n4;5,25;6\n\n".encode("utf-16"),
        "1,5 2 NA\n4 5,25 6\n",
        "# by numpy\n1.5e+00 2.0e+00 nan\n4.0e+00 5.25e+00 6.0e+00\n",
        "Soil depth,,\n,,\n1.5,2,\n4,5.25,6\n",
        ",0,1,2\n0,1.5,2.0,\n1,4.0,5.25,6.0\n",
        '"","V1","V2","V3"\n"1",1.5,2,NA\n"2",4,5.25,6\n',
        '"V1" "V2" "V3"\n"1" 1.5 2 NA\n"2" 4 5.25 6\n',
        "X1\tX2\tX3\n1.5\t2\t\n4\t5.25\t6\n",
    ],
    ids=range(14),
)
def test_a_map_is_read_in_the_order_of_its_file(saved, text):
    np.testing.assert_array_equal(read_raster(saved(text))[0], MAP)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "ragged: line 2 has 2"),
        (HEAD + "1 2\n3 4 5 6\n", "ragged: line 6"),
        (HEAD + "1 2 3\n", "3 values, but its header"),
        ("ncols 3000\nnrows 3000\n1\n", "limit is 4,000,000"),
        ("ncols 3\n1 2 3\n", "needs nrows"),
        ("1,2\n3,deep\n", "Line 2.*'deep', value 2"),
        ("1,234;2\n3;4\n", "could be 1.234 or 1234"),
        ("x,y,soil\n0,0,1\n1,0,2\n", "Pivot"),
        ("0,1,2\n1.5,2.0,3.0\n", "could be a header"),
        (b"II*\0\x08\0", "Save the layer as"),
        ("", "holds no map"),
    ],
    ids=range(11),
)
def test_a_faulty_map_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_raster(saved(text))


def test_layers_must_cover_the_same_ground(saved):
    cells = "1 2 3\n4 5 6\n"
    centred = HEAD.replace("corner 10", "center 11").replace("corner 20", "center 21")
    layers = {"a": saved(HEAD + cells, "a.asc"), "b": saved(centred + cells, "b.asc")}
    Grid(layers=layers | {"c": saved(cells)})
    with pytest.raises(InputError, match=r"different ground.*\(12, 20\)"):
        Grid(layers=layers | {"c": saved(HEAD.replace("10", "12") + cells)})


def test_a_network_takes_its_order_and_layers_from_the_table_of_places(saved):
    links = saved("Source;Target;Weight\nfen;moor;1,5\nmoor;7;2\n", "links.csv")
    places = saved("name,X,area,remark\n7,0,3,dry\nmoor,1,2,\nfen,2,1,wet\nisle,3,9,\n")
    names, rows, layers = read_network(links, places)
    assert names == ["7", "moor", "fen", "isle"] and rows.tolist() == [[2, 1, 1.5], [1, 0, 2]]
    assert {k: v.tolist() for k, v in layers.items()} == {"x": [0, 1, 2, 3], "area": [3, 2, 1, 9]}
    assert Network(saved("from,to\nfen,moor\nisle,fen\n")).names == ("fen", "moor", "isle")


@pytest.mark.parametrize(
    ("links", "places", "cause"),
    [
        ("from,to\na,b\nb,\n", None, "Line 3.*no place under 'to'"),
        ("from,to,weight\na,b,1\nb,a,\n", None, "Line 3.*weight is missing"),
        ("from,to,distance\na,b,3\n", None, "'distance', which nothing would read"),
        ("from,to\na,b\nfrom,to\n", None, "repeats the header"),
        ("from,to\na,b\n", "place\na\nb\na\n", "Line 4.*'a' again"),
        ("from,to\na,b\n", "place,area\na,1\nb,2\nTotal,3\n", "sums up"),
        ("from,to\n", None, "no places"),
    ],
    ids=range(7),
)
def test_a_faulty_network_is_refused(saved, links, places, cause):
    with pytest.raises(InputError, match=cause):
        Network(saved(links, "links.csv"), places and saved(places))
