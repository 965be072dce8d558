import json

import numpy as np
import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.documents import read_document, write_document


def test_values_become_strict_json(tmp_path):
    path = tmp_path / "run.json"
    fields = {
        "x": np.array([[0.1, np.nan]]),
        "gap": float("inf"),
        "rounds": {np.int64(3): np.int32(7)},
        "config": (np.float32(0.5), np.True_),
    }
    write_document(path, "report", 1, fields)
    expected = {"format": "coded-runtime/report", "version": 1, "x": [[0.1, None]], "gap": None}
    expected |= {"rounds": {"3": 7}, "config": [0.5, True]}
    assert json.loads(path.read_text()) == expected == read_document(path, "report", 2)


def test_a_field_cannot_hide_the_version(tmp_path):
    with pytest.raises(ValueError, match="'version'"):
        write_document(tmp_path / "run.json", "report", 1, {"version": "0.1"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": "coded-runtime/plan", "version": 1}', "format 'coded-runtime/plan'"),
        ('{"format": "coded-runtime/report", "version": 2}', "version 2.*up to version 1"),
        ('{"format": "coded-runtime/report", "version": true}', "no valid version"),
        ('{"format": "coded-runtime/report", "version": 1, "gap": NaN}', "NaN"),
        ('{"format": "coded', "not valid JSON"),
        ("[1]", "no 'format'"),
        (None, "No such file"),
    ],
)
def test_other_documents_are_refused(tmp_path, text, cause):
    if text:
        (tmp_path / "run.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_document(tmp_path / "run.json", "report", 1)
