import numpy as np
import pandas as pd
import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.problems import ReadOptions, read_matrix, read_regression
from tests.soak import examples

FRAME = pd.DataFrame(
    np.random.default_rng(0).uniform(10, 90, (12, 3)).round(1),
    [f"S{i}" for i in range(12)],
    ["a", "b", "y"],
)


def assert_only_samples(path, **options):
    data = read_regression(path, target="y", options=ReadOptions(**options))
    assert np.array_equal(np.c_[data.features, data.target], FRAME)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_a_last_row_is_known_by_its_numbers(save, caplog, statistic, index):
    last = FRAME.agg([statistic]).round(3).set_axis(["Kaikki"])
    path = save(pd.concat([FRAME, last]).to_csv(index=index))
    assert_only_samples(path)
    assert f"holds the {statistic} of the rows above; --keep-summaries" in caplog.text
    assert len(read_matrix(path, ReadOptions(keep_summaries=True)).values) == 13


@pytest.mark.parametrize(
    "rows",
    [
        FRAME.agg(["mean", "std"]),
        FRAME.agg(["median", "sem"]),
        FRAME.describe().rename(index=lambda label: f"q {label}"),
        pd.concat([FRAME.agg(["mean"]), (FRAME.agg(["std"]) / FRAME.mean()).set_axis(["CV"])]),
        FRAME.agg(["sum"]).assign(b=np.nan),
        FRAME.agg(["sum"]).assign(b=0.37).set_axis(["World"]),
        (FRAME.agg(["sum"]) + 5).set_axis(["Total"]),
    ],
)
def test_blocks_of_statistics(save, rows):
    assert_only_samples(save(pd.concat([FRAME, rows.round(2)]).to_csv() + "\nSource: the lab\n"))


def test_the_label_may_stand_in_an_ignored_or_numeric_column(save):
    total = "Yhteensä," + ",".join(map(str, FRAME.sum().round(1)))
    for first in (["north", "south"] * 6, range(2001, 2013)):
        content = FRAME.set_axis(first).to_csv(index_label="first") + total
        assert_only_samples(save(content), ignore=("first",))


@pytest.mark.parametrize("place", [0, 6])
def test_a_total_amid_the_data_stops_the_run(save, place):
    total = (FRAME[:place] if place else FRAME).agg(["sum"]).round(1).set_axis(["Alle"])
    with pytest.raises(InputError, match=f"row {place + 2}: 'Alle' holds the sum"):
        read_matrix(save(pd.concat([FRAME[:place], total, FRAME[place:]]).to_csv()))


def test_samples_are_not_taken_for_summaries(save):
    rng = np.random.default_rng(1)
    for _ in range(examples(12)):
        shape = rng.integers(4, 40), rng.integers(2, 60)
        names = ["".join(rng.choice(list("abcdefgh"), 8)) for _ in range(shape[0])]
        rare = rng.random(shape) < 0.05
        rare[-1] = False
        rising = rng.random(shape).cumsum(axis=0).round(2)
        rising[-1] = rising[-2]
        for values in (rng.integers(1, 6, shape), rare.astype(int), rising):
            frame = pd.DataFrame(values, names).add_prefix("f")
            assert np.array_equal(read_matrix(save(frame.to_csv())).values, values)


def test_an_array_keeps_a_last_row_that_is_a_sum(save):
    values = np.vstack([FRAME, FRAME.sum()])
    path = save(pd.DataFrame(values).to_csv(header=False, index=False))
    assert np.array_equal(read_matrix(path).values, values)
