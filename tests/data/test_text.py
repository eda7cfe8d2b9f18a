"""A text file as it is really saved gives the result of the clean one."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from seamline import SeamlineError, read

NAN = np.nan
HEAD = "time,débit,level\n"
BODY = "2024-01-13,1234.5,-3\n2024-01-14,0.25,7\n2024-01-15,-2000.75,4\n"
CLEAN = HEAD + BODY
GERMAN = "time;débit;level\n13.01.2024;1.234,5;-3\n14.01.2024;0,25;7\n15.01.2024;-2.000,75;4\n"
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "german": GERMAN,
    "french": GERMAN.replace("1.234", "1\u202f234").replace("2.000", "2\xa0000"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "accountant": CLEAN.replace("-2000.75", '"($2,000.75)"').replace("-3", "−3"),
    "percent": CLEAN.replace("-3", "-3%").replace(",7", ",7%").replace(",4", ",4%"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "pipes": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "    ").replace("\n2", "\n  2"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in data": HEAD + BODY.replace("\n", ",\n"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Pump 7, north hall\n\nRate,100\nExported,2024-02-01\n" + CLEAN,
    "padded title": "Pump 7,,\n,,\n" + CLEAN,
    "group names": ",inlet,inlet\n" + CLEAN,
    "units": HEAD + "UTC,l/min,mm\n" + BODY,
    "rule": HEAD + "----,----,----\n" + BODY,
    "comment header": "# " + CLEAN,
    "comment": CLEAN.replace("7\n", "7\n# restarted\n"),
    "blank rows": CLEAN.replace("7\n", "7\n\n,,\n  \n") + ",,\n\n",
    "total": CLEAN + "Total,-766,8\n",
    "unnamed total": CLEAN + ",-766,8\n",
    "footer": CLEAN + "\nSource: us, them, others, and more\nRows: 3\n",
    "cut short": CLEAN + "2024-01-16,12",
    "power loss": CLEAN + "\0" * 100,
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_series(write, way):
    (series,) = read(write(SAVED[way]))
    assert series.columns == ["débit", "level"]
    assert_array_equal(series.values, [[1234.5, -3], [0.25, 7], [-2000.75, 4]])
    assert_array_equal(series.time, np.arange("2024-01-13", "2024-01-16", dtype="M8[D]"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1\n2\n3\n4\n5\n6\n", [[1], [2], [3], [4], [5], [6]]),
        ("1,5\n2,7\n9,1\n", [[1, 5], [2, 7], [9, 1]]),
        ("1,5\n2,05\n9\n", [[1.5], [2.05], [9]]),
        ("level\n1,5\n2,7\n", [[1.5], [2.7]]),
        ("level,\n15,\n27,\n", [[15], [27]]),
        ("1,5;2\n2,7;3\n", [[1.5, 2], [2.7, 3]]),
        ("1,5 2,5\n2,7 3,5\n", [[1.5, 2.5], [2.7, 3.5]]),
        ("100 200\n300 400\n", [[100, 200], [300, 400]]),
        (" 1.5  2\t4\n-2.5\t3 1\n", [[1.5, 2, 4], [-2.5, 3, 1]]),
        ("a,b\n" + "1,2\n" * 300 + "5\n6\n", [[1, 2]] * 300 + [[5, NAN], [6, NAN]]),
        ("Setting 1: on\n" * 700 + "a,b\n" + "1,2\n" * 900, [[1, 2]] * 900),
        ("# made: 2024-01-01\n# by: 2024-01-02\na,b\n1851,4\n1700,5\n", [[1851, 4], [1700, 5]]),
        ("Month,x\nJan,1\nFeb,4\n", [[1], [4]]),
        ("flow rate\n1.5\n2.5\n", [[1.5], [2.5]]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        (",0\n0,1.5\n1,3\n2,2\n3,7\n4,1\n", [[1.5], [3], [2], [7], [1]]),
        ('"a" "b"\n"1" 5 6\n"2" 7 9\n"3" 1 1\n', [[5, 6], [7, 9], [1, 1]]),
        ("time,400,410\n0.0,5,6\n0.5,7,9\n", [[5, 6], [7, 9]]),
        ('"a\n(bar)",b\n1,2\n5,3\n', [[1, 2], [5, 3]]),
        ("a,b\nTrue,2\nFalse,3\n,4\n", [[1, 2], [0, 3], [NAN, 4]]),
        ("a,b\n#DIV/0!,2\nn.a.,3\n - ,9\n1,NULL\n", [[NAN, 2], [NAN, 3], [NAN, 9], [1, NAN]]),
        ("nan\n1\nNaN\n2\nNA\n", [[NAN], [1], [NAN], [2], [NAN]]),
        ("a,b\n1,2\n,\n5,3\n", [[1, 2], [5, 3]]),
        ("a,b\n1,2\n,\n,\n,\n5,3\n", [[1, 2], *[[NAN, NAN]] * 3, [5, 3]]),
        ('a,b\n"1,400",2\n950,3\n', [[1400, 2], [950, 3]]),
        ("a;b\n1,234;2\n5,678;3\n", [[1.234, 2], [5.678, 3]]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_small_tables(write, text, values):
    assert_array_equal(read(write(text))[0].values, values)


@pytest.mark.parametrize("seed", range(40))
def test_what_pandas_writes_comes_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(8, 400), rng.integers(1, 5))) * 10.0 ** rng.integers(6)
    values[2:-1][rng.random(values[2:-1].shape) < 0.1] = NAN
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (";", "."), ("|", ".")][seed % 5]
    frame = pd.DataFrame(values, columns=list("abcd")[: values.shape[1]])
    header, index = bool(seed % 3), bool(seed % 2)
    frame.to_csv(tmp_path / "a.csv", sep=separator, decimal=decimal, header=header, index=index)
    assert_allclose(read(tmp_path / "a.csv")[0].values, values, rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Температура воды", "cp1251"), ("°C µm Größe", "cp1252")]
)
def test_code_pages_are_detected(write, name, encoding):
    assert read(write(f"{name}\n1\n5\n".encode(encoding)))[0].columns == [name]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("压力 温度", "gb18030"),
        ("温度", "gb18030"),
        ("זמן לחץ", "cp1255"),
        ("الوقت الضغط", "cp1256"),
    ],
)
def test_a_weak_guess_gives_the_other_readings(write, caplog, name, encoding):
    path = write(f"{name}\n1\n5\n".encode(encoding))
    (run,) = read(path)
    assert "data.encoding" in caplog.text
    assert run.columns == [name] or f"{encoding} for {name!r}" in caplog.text
    assert read(path, encoding=encoding)[0].columns == [name]


def test_a_sure_guess_gives_no_others(write, caplog):
    read(write("Температура воды на входе в котёл, давление пара\n1,2\n5,3\n".encode("cp1251")))
    assert caplog.messages[0].endswith("read as cp1251. If names look wrong, set data.encoding.")


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_every_level(write, level):
    assert read(write(bz2.compress(CLEAN.encode(), level)))[0].columns == ["débit", "level"]
    with pytest.raises(SeamlineError, match="is empty"):
        read(write(bz2.compress(b"", level)))


@pytest.mark.parametrize("name", ["BZh", "BZh1", "BZh9", "PAR1"])
def test_a_header_may_begin_like_a_binary_file(write, name):
    assert read(write(f"{name},b\n1,2\n5,3\n"))[0].columns == [name, "b"]


@pytest.mark.parametrize(
    ("text", "settings", "values"),
    [
        ("a;b\n1.400;2\n13.000;3\n", {"decimal": "comma"}, [[1400, 2], [13000, 3]]),
        ("a\tb\n1,400\t2\n3,123\t3\n", {"decimal": "point"}, [[1400, 2], [3123, 3]]),
        ("a,b\n1,ERR\n-999,3\n4,5\n", {"missing": [-999, "err"]}, [[1, NAN], [NAN, 3], [4, 5]]),
        ("a,b\n1,inf\n7,3\n", {"missing": "inf"}, [[1, NAN], [7, 3]]),
        ("400,410\n1,2\n7,3\n", {"header": 1}, [[1, 2], [7, 3]]),
        ("x,y,z\n1,2,3,4\n7,3,2,1\n", {"header": 0}, [[1, 2, 3, 4], [7, 3, 2, 1]]),
        ("a:b\n1:2\n7:3\n", {"separator": ":"}, [[1, 2], [7, 3]]),
    ],
)
def test_a_setting_resolves_what_is_refused_or_read_otherwise(write, text, settings, values):
    assert_array_equal(read(write(text), **settings)[0].values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n", "only one row"),
        ("Title\n\na,b\n1,2\n\n3,oops\n4,5\n", r"line 6, column 'b': 'oops'"),
        ("a,b\noops,2\n3,4\n4,5\n", r"line 2, column 'a': 'oops'"),
        ("a,b\n1,2\n3,4\n4,oops\n", r"line 4, column 'b': 'oops'"),
        ("a,b\n1,2\n3,4\noops,5\n", r"line 4, column 'a': 'oops'"),
        ("a\nabout 1.25\n3\n4\n", r"line 2: 'about 1.25'"),
        ("a\n1\noops\n4\n", r"line 3, column 'a': 'oops'"),
        ("a,b\n1,2 kg\n3,4 kg\n4,5 g\n", r"line 4, column 'b': '5 g'"),
        ("a,b\n1,2\n3,-inf\n", r"line 3, column 'b'.*infinite"),
        ("a,b\n1,2\n3,1e999\n", r"line 3, column 'b'.*infinite"),
        ("time,b\n1,\n2,\n", "every value of 'b' is missing"),
        ("time,b\n1,x\n2,y\n", "no column of numbers"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells.*data.header"),
        ("a,b\n" + "1,2\n" * 500 + "1,2,3\n4,5\n", "line 502 has more"),
        ("a,b\n" + "1,2\n" * 500 + '1,"2\n4,5\n', "line 502.*quote"),
        ("a;b\n1,5;2\n2,5;3\n2.5;3\n", "line 4.*data.decimal"),
        ("a;b\n1.400;2\n13.000;3\n", "data.decimal"),
        ("a\tb\n1,400\t2\n3,123\t3\n", "data.decimal"),
        ("a,b\n1,2\n3\0,4\n5,6\n", "line 3.*damaged"),
        ('{"a": [1, 2, 3]}', "JSON"),
        (bytes(range(256)) * 4, "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_gets_one_line_that_names_the_file(write, content, message):
    with pytest.raises(SeamlineError, match=message) as refusal:
        read(write(content))
    assert "run.csv" in str(refusal.value) and "\n" not in str(refusal.value)


def test_a_fault_deep_in_a_file_of_many_chunks_is_found(write, monkeypatch):
    monkeypatch.setattr("seamline.data.text._CHUNK_CELLS", 100)
    text = "a;b\n" + "1,5;2\n" * 900 + "{};3\n" + "2,5;4\n" * 100
    assert read(write(text.format("1.000,5")))[0].values[:, 0].sum() == 1350 + 1000.5 + 250
    with pytest.raises(SeamlineError, match="line 902, column 'a'"):
        read(write(text.format("oops")))


def test_damaged_files_are_read_or_refused_but_never_crash(write):
    rng = np.random.default_rng(0)
    texts = [text for text in SAVED.values() if isinstance(text, str) and len(text) < 500]
    outcomes = set()
    for _ in range(400):
        chars = list(rng.choice(texts))
        for at in rng.integers(len(chars), size=3):
            chars[at] = rng.choice([*',;"\n\t .-:#e09', ""])
        try:
            outcomes.add(len(read(write("".join(chars)))))
        except SeamlineError as error:
            assert "damaged or cut short" not in str(error), "".join(chars)
            outcomes.add("refused")
    assert outcomes == {1, "refused"}
