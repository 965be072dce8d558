import numpy as np
import pytest

from coded_runtime import InputError
from coded_runtime.delays.models import DelayStream
from coded_runtime.delays.specs import from_wire, parse_delay, replayed_file, to_wire

SPECS = ["none", "exp:0.02", "shifted:0.01,0.02", "pareto:0.01,3", "slow:1,0.5", "burst:0.001,0.1"]


def table(spec, rounds, workers=4, seed=0):
    streams = [DelayStream(parse_delay(spec), seed, slot) for slot in range(workers)]
    return np.array([[stream.at(k) for stream in streams] for k in range(rounds)])


def test_exponential_waits_are_the_papers():
    waits = parse_delay("exp:1").theory(4)
    np.testing.assert_allclose(waits, [0.25, 0.583, 1.083, 2.083], atol=1e-3)


@pytest.mark.parametrize("spec", SPECS[:5])
def test_draws_agree_with_theory(spec):
    measured = np.sort(table(spec, 20_000), axis=1).mean(axis=0)
    np.testing.assert_allclose(measured, parse_delay(spec).theory(4), rtol=0.03)


def test_an_infinite_mean_is_admitted_by_theory_but_still_plannable():
    model = parse_delay("pareto:1,0.9")
    assert model.theory(4)[-1] == np.inf
    assert np.isfinite(model.expected_waits(4)).all()


def test_bursts_have_the_stationary_mean_and_last():
    delays = table("burst:0.001,0.1,0.02,0.1", 30_000)
    assert delays.mean() == pytest.approx(0.001 * 5 / 6 + 0.1 / 6, rel=0.1)
    assert np.corrcoef(delays[1:, 0], delays[:-1, 0])[0, 1] > 0.3
    assert abs(np.corrcoef(delays[:, 0], delays[:, 1])[0, 1]) < 0.1


def test_a_delay_depends_on_seed_slot_and_round_but_not_on_skipped_rounds():
    whole = table("exp:1", 9000)
    stream = DelayStream(parse_delay("exp:1"), 0, 2)
    assert [stream.at(k) for k in (8999, 3, 4096)] == whole[[8999, 3, 4096], 2].tolist()
    assert len(np.unique([whole, table("exp:1", 9000, seed=1)])) == 2 * whole.size


def test_a_table_is_replayed_in_order_and_scaled(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("# coded-runtime/trace version 1\na,b\n1,2,\n\n3,4\n5,6\n", encoding="utf-16")
    replayed = table(f"trace:{path},0.5", 4, workers=3)
    assert replayed[:, :2].tolist() == [[0.5, 1], [1.5, 2], [2.5, 3], [0.5, 1]]
    assert replayed[:, 2].tolist() == [1.5, 2.5, 0.5, 1.5]


@pytest.mark.parametrize(("name", "median"), [("aws", 1.25), ("gcp", 7.06)])
def test_cloud_traces_keep_their_distribution(shared_data, name, median):
    delays = table(f"trace:{shared_data}/latency_{name}.csv,0.001", 3000)
    assert np.median(delays) == pytest.approx(median / 1000, rel=0.05)


@pytest.mark.parametrize("spec", SPECS)
def test_models_survive_text_and_the_wire(spec):
    model = parse_delay(spec)
    assert parse_delay(str(model)) == from_wire(to_wire(model)) == model


@pytest.mark.parametrize(
    "spec",
    [
        "exp",
        "exp:",
        "exp:-1",
        "exp:nan",
        "exp:inf",
        "exp:1,2",
        "exp:5ms",
        "0.5",
        "slow:1.5,1",
        "pareto:1,0",
        "burst:1,1,0",
        "trace:",
    ],
)
def test_bad_specs_are_refused(spec):
    with pytest.raises(InputError):
        parse_delay(spec)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seconds\n", "no times"),
        ("1\nslow\n", "line 2"),
        ("1\n#DIV/0!\n", "line 2"),
        ("1,2\n3\n", "line 2: 1 values"),
        ("seconds\n1,25\n1,31\n", "line 2: 2 values"),
        ("1;2\n3;4\n", "line 1"),
        ("1\n-1\n", "not negative"),
        ("# coded-runtime/trace version 2\n1\n", "upgrade"),
    ],
)
def test_bad_traces_are_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        parse_delay(f"trace:{tmp_path / 't.csv'}")


@pytest.mark.parametrize(
    ("spec", "name"),
    [
        ("trace:a,b.csv", "a,b.csv"),
        (" trace:a.csv,0.5", "a.csv"),
        ("trace:a.csv:2", "a.csv"),
        ("exp:1", None),
        (None, None),
    ],
)
def test_the_file_that_a_spec_replays(spec, name):
    path = replayed_file(spec)
    assert (path and str(path)) == name


@pytest.mark.parametrize(
    "spec",
    ["shifted:1e-3,-0", "exp:-0", "exp:1e308", "pareto:1,1e308", "slow:1,1e308+slowdown:9,0"],
)
def test_extreme_values_give_finite_delays(spec):
    model = parse_delay(spec)
    assert 0 <= model.stream(0, 0)(0) < np.inf
    assert np.isfinite(model.expected_waits(3)).all()


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("exp:1" + "+slowdown:2,0" * 2000, "8 slowdowns"),
        ("exp:1+slowdown:1e300,0", "factor"),
        ("trace:~no-such-user/t.csv", "cannot read"),
        ("trace:a\0b", "cannot read"),
        ("trace:long-cell", "line 1"),
        ("trace:huge", "64 MiB"),
    ],
    ids=range(6),
)
def test_a_spec_beyond_all_bounds_is_refused(spec, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "long-cell").write_text("1" * 200_000)
    with open("huge", "wb") as file:
        file.truncate(1 << 27)
    with pytest.raises(InputError, match=cause):
        parse_delay(spec)
