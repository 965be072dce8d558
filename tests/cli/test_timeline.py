"""A job's timeline, and what a notebook shows."""

import itertools
import json
import os
import signal
import sys

import numpy as np
import pytest

from coded_runtime import Cluster, InputError, Simulator, solve_lasso, solve_lasso_cv
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.cli.main import main
from coded_runtime.runtime import timeline
from tests.support import ROOT, assert_drawn, wait_until


def tracks(path):
    """Each thread's events, by the thread's name."""
    events = json.loads(path.read_text())["traceEvents"]
    names = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    found = {name: [] for name in names.values()}
    for event in (event for event in events if event["ph"] != "M"):
        found[names[event["tid"]]].append(event)
    for own in found.values():
        spans = [event for event in own if event["ph"] == "X"]
        assert all(a["ts"] + a["dur"] <= b["ts"] for a, b in itertools.pairwise(spans))
    return found


def kinds(events):
    return {event["name"] for event in events}


def test_a_simulated_job_has_the_spans_that_its_delays_give(lasso, tmp_path):
    pool = Simulator(3, delay=lambda number, worker: [1.0, 2.0, 9.0][worker])
    result = solve_lasso(*lasso, cluster=pool, scheme="mds", timeline=tmp_path / "t.json")
    found, rounds = tracks(tmp_path / "t.json"), range(result.job.rounds)
    for name, kind, seconds in [
        ("master", "round", 2),
        ("worker 0", "reply", 1),
        ("worker 2", "late", 2),
    ]:
        spans = [(e["name"], e["ts"], e["dur"], e["args"]["round"]) for e in found[name]]
        assert spans == [(kind, 2e6 * k, 1e6 * seconds, k) for k in rounds]


@pytest.mark.soak
def test_a_live_job_shows_its_reading_pieces_repairs_and_own_work(tmp_path):
    F, b, gamma = wide_lasso(100, 3000)
    np.save(tmp_path / "F.npy", F)
    with Cluster.local(3, delay="work:2e-5,0+slowdown:4,0") as cluster:
        victims = [cluster.pids[2]]

        def kill_once(step):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)
                wait_until(lambda: cluster.names[2] == "local-3")
                cluster.wait_for_workers()

        solve_lasso(F, b, gamma, cluster=cluster, callback=kill_once, timeline=tmp_path / "t.json")
        read = {"read_on": "workers", "timeline": tmp_path / "read.json"}
        solve_lasso(tmp_path / "F.npy", b, gamma, cluster=cluster, **read)
    found = tracks(tmp_path / "t.json")
    assert kinds(found["master"]) >= {"set-up", "round", "master"}
    assert kinds(found["worker 1 (local-1)"]) >= {"piece", "parity"}
    assert kinds(found["worker 2 (local-3)"]) >= {"lost", "joined"}
    assert kinds(found["worker 2 (local-3), loading"]) == {"ship", "repair"}
    assert "read" in kinds(itertools.chain(*tracks(tmp_path / "read.json").values()))


def test_a_long_job_keeps_evenly_spaced_rounds_within_the_limit(lasso, tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "MOST_ROUND_SPANS", 300)
    options = {"scheme": "uncoded", "algorithm": "ista", "tol": 0, "max_iter": 999}
    with pytest.warns(match="not converged"):
        solve_lasso(*lasso, cluster=Simulator(4, delay="exp:1"), timeline=tmp_path / "t", **options)
    found, about = tracks(tmp_path / "t"), json.loads((tmp_path / "t").read_text())["otherData"]
    assert about == {"format": "coded-runtime/timeline", "version": 1, "rounds": 1000, "stride": 32}
    assert [e["args"]["round"] for e in found["master"] if "args" in e] == [*range(0, 1000, 32)]
    assert "master" not in kinds(found["master"]), "rounds that are left out are no work of its own"


def test_the_command_writes_and_draws_it_and_bad_input_keeps_the_old_one(lasso, tmp_path):
    solve = "solve lasso F.npy b.npy --workers 2 --timeline t.json"
    assert main(f"{solve} --cv 2 --count 3 --plot p.png".split()) == 0
    assert "input" in kinds(tracks(tmp_path / "t.json")["master"])
    before = (tmp_path / "t.json").read_bytes()
    assert main(f"{solve} --gamma -1".split()) == 2
    assert (tmp_path / "t.json").read_bytes() == before
    assert main(["bench", "plot", "t.json", "--out", "t.png"]) == 0
    assert_drawn(tmp_path / "p.png")
    assert_drawn(tmp_path / "t.png", share=0.01)  # most of so short a job is its grey set-up
    (tmp_path / "t.json").write_bytes(before.replace(b'"ts"', b'"t"'))
    assert main(["bench", "plot", "t.json", "--out", "t.png"]) == 2
    with pytest.raises(InputError, match="does not exist"):
        solve_lasso(*lasso, workers=0, timeline=tmp_path / "absent" / "t.json")


def test_users_text_stays_text_in_a_view(tmp_path):
    (tmp_path / "t.csv").write_text("<script>x</script>,b\n1,0\n2,1\n3,1\n5,0\n")
    fit = solve_lasso_cv(tmp_path / "t.csv", [1, 2, 3, 5], folds=2, count=3, workers=0)
    view = fit.path[-1]._repr_html_()
    assert ("&lt;script&gt;x" in view, "<script" in view) == (True, False)
    assert fit._repr_html_().count("<tr>") == 4


@pytest.mark.soak
def test_a_notebook_shows_the_progress_the_result_and_the_cluster(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}")
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    cells = [
        "import numpy as np, coded_runtime as cr\ncluster = cr.Cluster.local(2)\ncluster",
        "cluster.set_delay('shifted:0.8,0')\n"
        "cr.solve_lasso(np.eye(3), [3, 0, 0], 1, cluster=cluster)",
        "cluster.close()",
    ]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    client, shown = nbclient.NotebookClient(book, timeout=60), []
    process = client.process_message

    def note(message, *others):
        shown.append(message["content"].get("data", {}).get("text/html", ""))
        return process(message, *others)

    client.process_message = note
    client.execute()
    assert "<td>local-1</td><td>working</td>" in book.cells[0].outputs[-1].data["text/html"]
    assert any(text.startswith("<pre>solving [") for text in shown)
    progress, result = (output.data["text/html"] for output in book.cells[1].outputs)
    assert (progress, "<td>x0</td><td>2</td>" in result) == ("", True)
