import numpy as np
import pytest
import scipy.io

from coded_runtime.errors import InputError
from coded_runtime.io import memory
from coded_runtime.io.problems import read_matrix


@pytest.fixture
def five_megabytes(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 5_000_000)


@pytest.mark.usefixtures("five_megabytes")
@pytest.mark.parametrize(
    ("name", "write", "size"),
    [
        ("F.npy", np.save, "8.0 MB"),
        ("F.npz", np.savez_compressed, "9.0 MB"),
        ("F.mat", lambda path, F: scipy.io.savemat(path, {"F": F}), "16.0 MB"),
    ],
)
def test_the_float64_copy_counts(tmp_path, name, write, size):
    write(tmp_path / name, np.zeros((1000, 1000), dtype=np.uint8))
    with pytest.raises(InputError, match=f"1,000 x 1,000 array needs {size}.* 5.0 MB is available"):
        read_matrix(tmp_path / name)


@pytest.mark.usefixtures("five_megabytes")
def test_text_is_refused_before_it_is_parsed(save):
    path = save("1.5,2.5,3.5,4.5\n" * 200_000 + "a,fault,never,reached\n")
    with pytest.raises(InputError, match=r"needs 12\.\d MB"):
        read_matrix(path)


@pytest.mark.parametrize(
    "content",
    [
        "%%MatrixMarket matrix array real general\n9000000 9000000\n1\n",
        "%%MatrixMarket matrix coordinate real general\n9000000000000 2 1\n1 1 1\n",
        "1 9000000000000:1\n",
    ],
)
def test_declared_sizes_are_refused(save, content):
    with pytest.raises(InputError, match=r"needs [\d,.]+ TB"):
        read_matrix(save(content))
