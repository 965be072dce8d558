import numpy as np
import pytest
import scipy.io

from coded_runtime.errors import InputError
from coded_runtime.io import memory
from coded_runtime.io.problems import read_matrix


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lay out a control group's files as the kernel does."""

    def lay_out(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(memory, "_CGROUPS", tmp_path)

    return lay_out


def test_an_ancestors_limit_binds_and_the_cache_is_free(container):
    own = {"job/step/memory.max": "max", "job/step/memory.current": 10}
    parent = {"job/memory.max": 9000, "job/memory.current": 5000}
    container("0::/job/step", own | parent | {"job/memory.stat": "anon 7\ninactive_file 500"})
    assert memory.available_bytes() == 4500


def test_version_1_limits(container):
    files = {"memory/memory.limit_in_bytes": 9000, "memory/memory.usage_in_bytes": 1000}
    container("5:cpu:/\n4:memory:/docker/abc", files)
    assert memory.available_bytes() == 8000


@pytest.mark.parametrize(
    ("name", "write", "size"),
    [
        ("F.npy", np.save, "8.0 MB"),
        ("F.npz", np.savez_compressed, "9.0 MB"),
        ("F.mat", lambda path, F: scipy.io.savemat(path, {"F": F}), "16.0 MB"),
    ],
)
def test_the_float64_copy_counts(container, tmp_path, name, write, size):
    write(tmp_path / name, np.zeros((1000, 1000), dtype=np.uint8))
    container("0::/", {"memory.max": 5_000_000, "memory.current": 0})
    with pytest.raises(InputError, match=f"1,000 x 1,000 array needs {size}.* 5.0 MB is available"):
        read_matrix(tmp_path / name)


def test_text_is_refused_before_it_is_parsed(container, save):
    path = save("1.5,2.5,3.5,4.5\n" * 200_000 + "a,fault,never,reached\n")
    container("0::/", {"memory.max": 5_000_000, "memory.current": 0})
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
