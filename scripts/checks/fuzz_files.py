"""Fuzzing targets for what users type and save. They write their files in the working folder."""

from __future__ import annotations

import contextlib
import json
import math
import random
from pathlib import Path

import numpy as np
from fuzz_wire import with_edge
from scipy import sparse

from coded_runtime.api.folders import encode
from coded_runtime.delays.specs import from_wire, parse_delay, replayed_file, to_wire
from coded_runtime.errors import InputError
from coded_runtime.io.folders.manifest import MANIFEST, _checksum, parse_manifest
from coded_runtime.io.folders.reading import open_folder
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.problems import read_matrix, read_regression, read_vector
from coded_runtime.store.matrices.genotypes import genotype_matrix
from coded_runtime.store.sources.bed_source import describe_bed
from coded_runtime.store.sources.locations import Location


def delay_spec(data: bytes) -> None:
    """A spec, then a zero byte, and then the trace that it may name as ``t``."""
    text, _, trace = data.partition(b"\0")
    spec = text.decode(errors="surrogateescape")
    Path("t").write_bytes(trace)
    with contextlib.suppress(InputError):
        if "/" in spec or "~" in spec or replayed_file(spec) == Path(".."):
            return  # it must read nothing outside the working folder
        model = parse_delay(spec)
        assert str(model)
        assert model.on_master or from_wire(to_wire(model)) == model
        assert model.stream(0, 1)(5) >= 0
        assert (model.expected_waits(2) >= 0).all()


DELAY_SPECS = [
    *b"none exp:0.005 shifted:1e-3,2 pareto:0.01,1.5 slow:1,3 burst:1,2,0.1,0.5".split(),
    b"work:1e-5,1e-5+slowdown:4,0,1",
    b"trace:t,2\0# coded-runtime/trace version 1\na,b\n0.1,0.2\n0.3,1e-3\n",
    b'trace:t+slowdown:2,1\0\xef\xbb\xbf"0.5"\r\n2\r\n',
]

_CHOICES = {
    "suffix": [".csv", ".txt", ".svm", ".mtx"],
    "reader": ["regression", "matrix", "vector"],
    "header": [None, True, False],
    "index_column": [None, True, False],
    "ignore": [(), ("a",), ("1",)],
    "skip_rows": [0, 1, 3],
    "delimiter": [None, ",", ";", " ", "\t"],
    "decimal": [None, ",", "."],
    "encoding": [None, "utf-16", "cp1252"],
    "one_hot": [False, True],
    "missing": [None, "drop", "mean"],
    "keep_summaries": [False, True],
}


def table(data: bytes) -> None:
    """A byte for each of the choices above, and then the file."""
    picks = zip(_CHOICES.items(), data.ljust(len(_CHOICES), b"\0"), strict=False)
    chosen = {name: values[byte % len(values)] for (name, values), byte in picks}
    path, reader = Path("table" + chosen.pop("suffix")), chosen.pop("reader")
    path.write_bytes(data[len(_CHOICES) :])
    with contextlib.suppress(InputError):
        options = ReadOptions(**chosen)
        if reader == "vector":
            assert not np.isnan(read_vector(path, options)).any()
            return
        if reader == "matrix":
            values = read_matrix(path, options).values
        else:
            found = read_regression(
                path, target=None if path.suffix == ".svm" else "y", options=options
            )
            values = found.features
            assert found.target.shape == values.shape[:1]
            assert np.isfinite(found.target).all()
            assert found.names is None or len(found.names) == values.shape[1]
        assert np.isfinite(values.data if sparse.issparse(values) else values).all()


def _file(content: str, encoding: str = "utf-8", **picks: int) -> bytes:
    return bytes(picks.get(name, 0) for name in _CHOICES) + content.encode(encoding)


TABLES = [
    _file('a,"b c",y\n1,2.5,3\n4,"5",-6e2\n7,8,9\n'),
    _file("sep=;\nTitle\n\n;a;y\nr1;1.234,5;3\nr2;2,5;4\nr3;1;1\nTotal;1238;8\nSource: x\n"),
    _file("id\ta\ty\r\n1\tred\t2\r\n2\tblue\tNA\r\n3\tred\t5%\r\n", "utf-16", one_hot=1, missing=1),
    _file("a,b,y\nTRUE,,1\nFALSE,$2,2\nTRUE,2020-01-01,3\n", one_hot=1, missing=2),
    _file("# note\n   body mass  y\n0   1.0D+02  2\n1   3  4\n", suffix=1, reader=1),
    _file("2001,2002\n1,2\n3,4\n", reader=1),
    _file("x\n1,5\n2,5\ninf\n", reader=2),
    _file("1 qid:1 1:0.5 3:2 # c\n-1 2:1\n", suffix=2),
    _file(
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1\n2 1 3\n", suffix=3, reader=1
    ),
    _file("%%MatrixMarket matrix array integer general\n2 1\n1\n2\n", suffix=3, reader=2),
]


def manifest(data: bytes) -> None:
    """It is parsed as it is. Then it gets a true checksum, and its folder is opened and read."""
    with contextlib.suppress(InputError):
        parse_manifest(data)
    try:
        document = json.loads(data)
        document.pop("checksum", None)
        sealed = json.dumps(document | {"checksum": _checksum(document)})
    except (ValueError, TypeError, AttributeError, RecursionError):
        return
    for folder in Path().glob("*.blocks"):
        (folder / MANIFEST).write_text(sealed)
        with contextlib.suppress(InputError):
            open_folder(folder).array()


def manifests() -> list[bytes]:
    """Encode the folders that the target opens."""
    values, found = np.arange(35.0).reshape(5, 7), []
    Path("g.bed").write_bytes(b"\x6c\x1b\x01" + bytes(range(14)))
    for name, matrix in (
        ("dense", values),
        ("sparse", sparse.csr_array(values)),
        ("genotypes", genotype_matrix(describe_bed("g.bed", Location.of("g.bed"), 5, 7))),
    ):
        encode(matrix, folder := Path(f"{name}.blocks"))
        found.append(json.dumps(json.loads((folder / MANIFEST).read_bytes())).encode())
    return found


def mutate_json(data: bytes, rng: random.Random) -> bytes:
    edges = [0, 1, 2, 3, 5, 7, -1, 1 << 23, 1 << 70, 0.0, 1.0, 1e-300, 1e300, math.inf, math.nan]
    edges += [None, True, False, "", "\ud800", [], {}, [[]], ["a"] * 7]
    with contextlib.suppress(ValueError, RecursionError):
        return json.dumps(with_edge(json.loads(data), rng, edges)).encode()
    return data
