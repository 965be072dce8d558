"""Masked Dask arrays and Dask data frames, without a Dask cluster."""

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import coded_runtime as cr
from coded_runtime.io.schema import Schema
from coded_runtime.methods import LOSSES


def solved(F, b):
    return cr.solve_lasso(F, b, 4.0, cluster=cr.Simulator(2), tol=1e-10).x


def predicted(x, data):
    return cr.Model(x, 0.0, LOSSES["squared"], Schema()).predict(data)


@pytest.mark.parametrize("columns", [5, 131])
@pytest.mark.parametrize("dtype", [np.float64, np.int8])
def test_masked_values_are_gaps(data, columns, dtype):
    F, b = np.ma.array(data[0][:, :columns].astype(dtype), mask=False), data[1]
    whole = dask.array.from_array(F.copy(), chunks=15)
    np.testing.assert_allclose(solved(whole, b), solved(F.data, b), atol=1e-7)
    F[33, 2] = np.ma.masked
    masked = dask.array.from_array(F, chunks=15)
    for given in ((masked, b), (F.data, masked[:, 2])):
        with pytest.raises(cr.InputError, match="has masked entries"):
            solved(*given)
    np.testing.assert_allclose(predicted(np.ones(columns), masked), predicted(np.ones(columns), F))
    assert np.isnan(predicted(np.ones(columns), masked)).tolist() == [i == 33 for i in range(40)]


@pytest.mark.parametrize("columns", [5, 131])
def test_a_dask_data_frame_is_solved(data, columns):
    F, b = data[0][:, :columns], data[1]
    frame = dask.dataframe.from_pandas(pd.DataFrame(F).add_prefix("f").assign(y=b), npartitions=3)
    x = solved(features := frame.drop(columns="y"), frame.y)
    np.testing.assert_allclose(x, solved(F, b), atol=1e-7)
    np.testing.assert_allclose(predicted(x, features), F @ x)
    with pytest.raises(cr.InputError, match="found categories in 'site'"):
        solved(features.assign(site="north"), b)


def test_sparse_chunks_are_predicted(data):
    chunks = dask.array.from_array(data[0], chunks=15).map_blocks(sparse.csr_array)
    np.testing.assert_allclose(predicted(np.ones(131), chunks), data[0].sum(axis=1))
