import numpy as np
import pandas as pd
import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.problems import read_matrix, read_quadratic, read_regression, read_vector

F = np.random.default_rng(0).normal(size=(12, 9))
Y = np.random.default_rng(1).normal(size=12)
NUMERIC_HEADERS = {
    "wavenumbers": 428.5 + np.arange(9) ** 1.5,
    "years": np.arange(2001, 2010),
    "identifiers": [7157, 672, 1956, 3845, 5290, 4609, 207, 1029, 673],
    "within the data's range": np.linspace(-1, 1, 9),
    "from one": np.arange(1, 10),
}


def lines(values, header=None):
    rows = [] if header is None else [header]
    rows += np.reshape(values, (len(values), -1)).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def assert_right(problem):
    assert np.array_equal(problem.features, F)
    assert np.array_equal(problem.target, Y)


def test_the_fermentation_spectra(shared_data, caplog):
    spectra = shared_data / "fermentation_spectra.csv"
    problem = read_regression(spectra, shared_data / "fermentation_glucose.csv")
    assert np.array_equal(problem.features, np.loadtxt(spectra, delimiter=",", skiprows=1))
    assert (problem.features.shape, problem.names[0]) == ((21, 1047), "428.0")
    assert "header of numbers" in caplog.text
    with pytest.raises(InputError, match="--header"):
        read_matrix(spectra)


def test_dual1(shared_data, caplog):
    paths = shared_data / "dual1_quadratic.csv", shared_data / "dual1_linear.csv"
    problem = read_quadratic(*paths)
    assert np.array_equal(problem.quadratic, np.loadtxt(paths[0], delimiter=","))
    assert np.array_equal(problem.linear, np.loadtxt(paths[1]))
    assert (problem.names, caplog.messages) == (None, [])


@pytest.mark.parametrize("header", NUMERIC_HEADERS.values(), ids=list(NUMERIC_HEADERS))
class TestNumericHeader:
    def test_row_counts_settle_it(self, save, caplog, header):
        problem = read_regression(save(lines(F, header)), save(lines(Y), "y.csv"))
        assert_right(problem)
        assert problem.names == list(map(str, header))
        assert "header of numbers" in caplog.text

    def test_one_table_needs_a_flag(self, save, header):
        path = save(lines(np.c_[F, Y], [*header, 9999]))
        with pytest.raises(InputError, match=r"row 1 .*--header.*--no-header"):
            read_regression(path, target="10")
        assert_right(read_regression(path, target="9999", options=ReadOptions(header=True)))
        assert len(read_matrix(path, ReadOptions(header=False)).values) == 13

    def test_a_named_target_settles_it(self, save, header):
        assert_right(read_regression(save(lines(np.c_[Y, F], ["y", *header])), target="y"))

    def test_an_extra_row_in_both_files_needs_a_flag(self, save, header):
        paths = save(lines(F, header)), save(lines(Y, [1]), "y.csv")
        with pytest.raises(InputError, match="--header"):
            read_regression(*paths)
        assert_right(read_regression(*paths, options=ReadOptions(header=True)))

    def test_the_flag_spares_a_target_without_a_header(self, save, header):
        paths = save(lines(F, header)), save(lines(Y), "y.csv")
        assert_right(read_regression(*paths, options=ReadOptions(header=True)))

    def test_it_is_never_a_sample_in_silence(self, save, caplog, header):
        paths = save(lines(F, header)), save(lines([0.5, *Y], ["y"]), "y.csv")
        read_regression(*paths)
        assert "fitted as a sample" in caplog.text
        caplog.clear()
        assert len(read_regression(*paths, options=ReadOptions(header=False)).target) == 13
        assert "fitted as a sample" not in caplog.text


@pytest.mark.parametrize("index", [False, True])
def test_pandas_default_names(tmp_path, caplog, index):
    pd.DataFrame(F).to_csv(tmp_path / "F.csv", index=index)
    pd.Series(Y).to_csv(tmp_path / "y.csv", index=index)
    assert_right(read_regression(tmp_path / "F.csv", tmp_path / "y.csv"))
    assert "header" in caplog.text
    assert np.array_equal(read_matrix(tmp_path / "F.csv").values, F)
    assert np.array_equal(read_vector(tmp_path / "y.csv", length=12), Y)


def test_pandas_default_names_above_whole_numbers_need_a_flag(save):
    with pytest.raises(InputError, match="--header"):
        read_matrix(save("0,1,2\n3,0,1\n2,2,0\n"))


def test_plain_numbers_load_without_a_word(save, caplog):
    rng = np.random.default_rng(2)
    for _ in range(40):
        shape = rng.integers(8, 30), rng.integers(1, 15)
        for values in (rng.normal(size=shape), rng.random(shape), rng.integers(256, size=shape)):
            assert np.array_equal(read_matrix(save(lines(values))).values, values)
    assert not caplog.messages


def test_an_ordinary_extra_row_is_not_dropped(save):
    with pytest.raises(InputError, match=r"11 values.*12 rows.*--header"):
        read_regression(save(lines(F)), save(lines(Y[:-1]), "y.csv"))
    with pytest.raises(InputError, match=r"12 values.*11 rows"):
        read_regression(save(lines(F[:-1])), save(lines(Y), "y.csv"))


@pytest.mark.parametrize(("target", "row"), [("y\n\n1\n3\n", 2), ("y\n1\n\n3\n", 3)])
def test_an_empty_target_cell_is_placed(save, target, row):
    with pytest.raises(InputError, match=f"row {row}, column 1.*empty.*--missing"):
        read_regression(save("1.5,2\n3,4\n5,6\n"), save(target, "y.csv"))


def test_files_sorted_differently_are_refused(save):
    with pytest.raises(InputError, match="different orders"):
        read_regression(save(",a\n0,1.5\n1,2\n"), save(",y\n1,5.5\n0,6\n", "y.csv"))


def test_a_target_among_the_features_is_announced(save, caplog):
    problem = read_regression(save("a,y\n1,2\n3,4\n"), save("y,z\n2,0\n4,0\n", "y.csv"), target="y")
    assert problem.target.tolist() == [2, 4]
    assert "--ignore" in caplog.text


@pytest.mark.parametrize(
    ("target", "message"),
    [("yeild", "did you mean 'yield'"), ("a", "columns 1 and 2"), ("9", "it has"), (None, "needs")],
)
def test_a_bad_target(save, target, message):
    with pytest.raises(InputError, match=message):
        read_regression(save("a,a,yield\n1,2,3\n"), target=target)


def test_a_quadratic_must_be_square(save):
    linear = save("1\n2\n", "h.csv")
    problem = read_quadratic(save("0,1\n2,1\n1,2\n"), linear)
    assert (problem.quadratic.tolist(), problem.names) == ([[2, 1], [1, 2]], ["0", "1"])
    with pytest.raises(InputError, match=r"square.*--index-column"):
        read_quadratic(save("1,2,1\n2,1,2\n"), linear)


def test_only_bounds_may_be_infinite(save):
    path = save("-inf\n0\nInf\n", "bounds.csv")
    assert read_vector(path).tolist() == [-np.inf, 0, np.inf]
    with pytest.raises(InputError, match="not finite"):
        read_regression(save("1\n2\n3\n"), path)
