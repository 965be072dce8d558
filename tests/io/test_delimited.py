import bz2
import gzip
import lzma
import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from coded_runtime.errors import InputError
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.problems import read_matrix, read_regression, read_vector
from tests.soak import examples

CLEAN = "größe,pH,y\n1.5,-2,0.25\n1200.5,4.75,3\n0.5,6,-1.5\n"
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
REUSED_FILE = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def labelled(corner, labels):
    rows = (f"{label},{row}\n" for label, row in zip(labels, ROWS, strict=True))
    return f"{corner}{HEADER}\n{''.join(rows)}"


QUIET = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    **{f"cut {cut!r}": CLEAN.replace(",", cut) for cut in ("\t", ";", "|", "   ", " , ", ",\t")},
    **{f"commas, cut {cut!r}": GERMAN.replace(";", cut) for cut in ";\t "},
    "quoted commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "declared": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "narrow spaces": GERMAN.replace("1200", "1\u202f200").replace("-", "\u2212"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "full width": CLEAN.replace("4.75", "\uff14\uff0e\uff17\uff15"),
    "fortran": CLEAN.replace("1200.5", "1.2005D+03"),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "comments": "# made by hand\n" + CLEAN.replace("0.5,6", "# 9,9,9\n0.5,6"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "offset": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "dos": CLEAN + "\x1a",
    "target spelling": CLEAN.replace(",y", ", Y\xa0"),
}
ANNOUNCED = {
    "code page": (CLEAN.encode("cp1252"), "--encoding"),
    "stray byte": (b"# \xff\n" + CLEAN.encode(), "stray bytes"),
    "title": ("Trial 7\n" + CLEAN, "skipped row 1"),
    "padded title": ("Trial;;\nRuns;3;\n;;\n" + GERMAN, "skipped rows 1, 2"),
    "wordy title": ("Trial, May, Oslo\n" + CLEAN, "skipped row 1"),
    "title, spaces": ("Results of the trial in 2024\n" + CLEAN.replace(",", " "), "skipped row 1"),
    "units": (CLEAN.replace("y\n", "y\ncm,-,g\n"), "skipped row 2"),
    "rule": (CLEAN.replace("y\n", "y\n-,-,---\n"), "skipped row 2"),
    "note": (CLEAN + "\nSource: the lab\n", "skipped row 6"),
    "total": (labelled("name,", "abc") + "Total,1202.5,8.75,1.75\n", "skipped row 5"),
    "pandas": (labelled(",", [7, 0, 3]), "--no-index-column"),
    "pandas twice": (labelled(",Unnamed: 0,", ["0,0", "1,1", "2,2"]), "column 1 and column 2"),
    "write.csv": (labelled('"",', ['"1"', '"2"', '"3"']), "row labels"),
    "write.table": (labelled("", ['"1"', '"2"', '"3"']).replace(",", " "), "row labels"),
    "dates": (labelled("day,", [f"2024-01-0{d} 10:00" for d in "123"]), "row labels"),
}


def assert_clean_result(path):
    problem = read_regression(path, target="y")
    assert problem.names == ["größe", "pH"]
    assert problem.features.tolist() == [[1.5, -2], [1200.5, 4.75], [0.5, 6]]
    assert problem.target.tolist() == [0.25, 3, -1.5]


@pytest.mark.parametrize("case", QUIET)
def test_spellings_of_one_table(save, caplog, case):
    assert_clean_result(save(QUIET[case]))
    assert not caplog.messages


@pytest.mark.parametrize("case", ANNOUNCED)
def test_inferences_are_announced(save, caplog, case):
    content, notice = ANNOUNCED[case]
    assert_clean_result(save(content))
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,\n5,6", r"row 3, column 2 \('b'\): the cell is empty"),
        ("a,b\n\n1,2\nabc,4\n5,6", r"row 4, column 1 \('a'\): 'abc' is not a number"),
        ("a,b,c\n1.5,,\n3.5,4,5\n5.5,6,7", "row 2, column 2"),
        ("a,b,c\nx,y,1\n3,4,5\n5,6,7", "row 2, column 1"),
        ("a\nabout 1.5\n2\n3", "row 2, column 1"),
        ("a,b\n<0.5,<0.5\n2,3\n4,5", "row 2, column 1"),
        ("Study,May\n400 nm,410 nm\n1.5,2\n4,5.5", "row 2, column 1.*--skip-rows 1"),
        ("a,b\nNA,NA\n3,4\n5,6", "row 2, column 1.*missing value"),
        ("a,b\n1,2\n#N/A,4", "row 3, column 1.*missing value"),
        ("a,b\n1,2\nnan,4", "row 3, column 1.*missing value"),
        ("a,b\n1,2\n3,1e999", "row 3, column 2.*not finite"),
        ("a,b\n1,2\n3,1_0", "'1_0' is not a number"),
        ("a,b\n1,2\n3,4\n5", "row 4, column 2.*ends after 1 of 2"),
        ("a,b\n1,2\n3,4,9\n5,6\n7,8", "row 3, column 3.*outside"),
        ("a,b,c\n1,2\n3,4", "row 2, column 3"),
        (",2.5,3\n4.5,5,6\n1.5,8,9", "row 1, column 1: the cell is empty"),
        ("1.5,x,3\n4.5,5,6\n1.5,8,9", "row 1, column 2.*--header"),
        ("kind,a\nred,1\nred,2", "'red' is not a number.*--one-hot"),
        ("share,a\n5%,1\n7%,2", "'5%' is not a number"),
        ("n,a,b\ns1,1,2\ns2,3,4\ns3,,", "row 4, column 2"),
        ("a;b\n1,5;2,5\n3.5;4,5", "row 3, column 1.*decimal mark"),
        ("a\tb\n1,234\t5\n2,500\t6", "row 2, column 1: '1,234'.*--decimal"),
        ("a,b\n1,5,2,5\n3,5,4,5", "2 names.*4 cells"),
        ('a,b\n1,2\n3,"4\n5,6\n', "row 3: a quote"),
        ("a,b\n", "no rows of numbers"),
        ("\n \n", "no rows of numbers"),
        ("", "is empty"),
        (b"\0\1\2\3" * 9, "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or truncated"),
    ],
)
def test_faults_are_placed(save, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(content))


@pytest.mark.parametrize(
    ("content", "options", "values", "names"),
    [
        ("a\tb\n1,234\t5", {"decimal": ","}, [[1.234, 5]], ["a", "b"]),
        ("a\tb\n1,234\t5", {"decimal": "."}, [[1234, 5]], ["a", "b"]),
        ("вес,b\n1,2".encode("cp1251"), {"encoding": "cp1251"}, [[1, 2]], ["вес", "b"]),
        ("a:b\n1:2", {"delimiter": ":"}, [[1, 2]], ["a", "b"]),
        ("7,7\na,b\n1,2", {"skip_rows": 1}, [[1, 2]], ["a", "b"]),
        ("a,b,c,d\n1,x,,4", {"ignore": ("B", "3")}, [[1, 4]], ["a", "d"]),
        (",a\n0,5\n1,6", {"index_column": False}, [[0, 5], [1, 6]], ["x0", "a"]),
        ("id,a\n17,5\n11,6", {"index_column": True}, [[5], [6]], ["a"]),
        ("7,3\n1,2", {"header": True}, [[1, 2]], ["7", "3"]),
        (",7,3\ns1,1,2\ns2,3,4", {}, [[1, 2], [3, 4]], ["7", "3"]),
        ('"7" "3"\n"s1" 1 2\n"s2" 3 4', {}, [[1, 2], [3, 4]], ["7", "3"]),
        ("#\n1\n2", {}, [[1], [2]], None),
        ("a,b\nTrue,1\nFALSE,2", {}, [[1, 1], [0, 2]], ["a", "b"]),
        ('"a\nb",c\n1,2', {}, [[1, 2]], ["a\nb", "c"]),
    ],
)
def test_flags_settle(save, content, options, values, names):
    matrix = read_matrix(save(content), ReadOptions(**options))
    assert (matrix.values.tolist(), matrix.names) == (values, names)


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2\n-3.25",
        "1.5,2,-3.25",
        "1,5\n2\n-3,25",
        "y\n1,5\n2,0\n-3,25",
        "1,5\n2,0\n-3,25",
        "1,5;2;-3,25",
        "a,b,c\n1.5,2,-3.25",
        ",0\n0,1.5\n1,2\n2,-3.25",
        '"x"\n"1" 1.5\n"2" 2\n"3" -3.25',
        "0,1.5\n1,2\n2,-3.25",
        "id,0\n4,1.5\n9,2\n7,-3.25",
        "sample,2024\nS1,1.5\nS2,2\nS3,-3.25",
        "Second trial\nblood sugar\n1.5\n2\n-3.25",
    ],
)
def test_spellings_of_one_vector(save, content):
    assert read_vector(save(content)).tolist() == [1.5, 2, -3.25]


def test_an_index_and_a_decimal_comma_are_not_confused(save):
    path = save("0,5\n1,7\n2,3\n")
    with pytest.raises(InputError, match="--decimal comma or --index-column"):
        read_vector(path)
    assert read_vector(path, ReadOptions(decimal=",")).tolist() == [0.5, 1.7, 2.3]
    assert read_vector(path, ReadOptions(index_column=True)).tolist() == [5, 7, 3]


def test_a_pipe_can_be_read():
    reader, writer = os.pipe()
    with open(reader), open(writer, "wb") as file:
        file.write(CLEAN.encode())
        file.close()
        assert_clean_result(f"/dev/fd/{reader}")


@REUSED_FILE
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([",.", ";,", "\t.", " .", ";.", "|."]),
    st.booleans(),
)
@example(values=np.zeros((1, 1)), marks=" .", index=True)
def test_what_pandas_writes_comes_back_exactly(tmp_path, values, marks, index):
    frame = pd.DataFrame(values).add_prefix("f")
    frame.to_csv(tmp_path / "t.csv", sep=marks[0], decimal=marks[1], index=index)
    matrix = read_matrix(tmp_path / "t.csv")
    assert (matrix.values.tolist(), matrix.names) == (values.tolist(), list(frame.columns))


@settings(REUSED_FILE, max_examples=examples(500))
@given(
    st.lists(st.sampled_from([*'012,,;.\n\n\n "#-a\t:', "y", "nan", "1,2\n", "# ", "²"])),
    st.sampled_from([None, True, False]),
    st.sampled_from([None, True, False]),
)
def test_any_text_is_read_or_refused_in_one_line(save, pieces, header, index_column):
    path, options = save("".join(pieces)), ReadOptions(header, index_column)
    for read in (
        lambda: read_vector(path, options),
        lambda: read_regression(path, target="1", options=options).target,
        lambda: read_regression(path, path, options=options).target,
    ):
        try:
            sound = np.isfinite(read()).all()
        except InputError as error:
            sound = str(path) in str(error) and "\n" not in str(error)
        assert sound


def test_a_large_table_is_not_held_as_objects(tmp_path):
    values = np.random.default_rng(0).normal(size=(6000, 100))
    np.savetxt(tmp_path / "t.csv", values, delimiter=",")
    tracemalloc.start()
    try:
        read = read_matrix(tmp_path / "t.csv").values
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(read, values)
    assert peak < 2 * values.nbytes
