"""Saved reports are drawn again and merged, in figures that are fit for a paper."""

import json
import re

import pytest

from coded_runtime.bench import figures
from coded_runtime.bench.saved import merge_comparisons
from coded_runtime.methods import SCHEMES
from tests.release import cases
from tests.support import assert_drawn

RUN = "bench solve --rows 30 --columns 60 --share 0.3 --simulate --schemes uncoded,mds --repeats 2"


def test_a_report_is_drawn_again_as_it_was_at_first(cli, tmp_path):
    _, first, _ = cli(f"{RUN} --report r.json --plot first.png --measure distance")
    code, again, _ = cli("bench plot r.json --out again.png --measure distance")
    assert (code, again) == (0, first)
    assert (tmp_path / "again.png").read_bytes() == (tmp_path / "first.png").read_bytes()


def test_reports_that_differ_in_a_setting_merge_into_a_sweep_of_it(cli, tmp_path):
    for name, flags in {
        "a": "--workers 3",
        "b": "--workers 5",
        "c": "--workers 5 --seed 2",
    }.items():
        cli(f"{RUN} {flags} --report {name}.json")
    cli(f"{RUN} --sweep workers=3,5 --report swept.json")
    reports = {
        name: json.loads((tmp_path / f"{name}.json").read_text()) for name in [*"abc", "swept"]
    }
    merged, swept = (merge_comparisons({n: reports[n] for n in ns}) for ns in ("ab", ["swept"]))
    assert [(r.point, r.elapsed_seconds) for r in merged.runs] == [
        (r.point, r.elapsed_seconds) for r in swept.runs
    ]
    code, out, _ = cli("bench plot a.json b.json c.json --out m.png")
    assert (code, re.findall(r"mds +(\d/\d)", out)) == (0, ["2/2", "4/4"])
    assert_drawn(tmp_path / "m.png")


@pytest.mark.first_case
@pytest.mark.parametrize("kind", ["bench-solve", "bench-latency"])
@pytest.mark.parametrize("release", cases.RELEASES)
def test_the_reports_of_every_release_are_drawn(cli, tmp_path, release, kind):
    assert cli(f"bench plot {cases.STORED / release / kind}.json --out f.png")[0] == 0
    assert_drawn(tmp_path / "f.png")


def test_a_figure_fits_a_column_embeds_its_fonts_and_holds_no_path(cli, tmp_path):
    (folder := tmp_path / "private").mkdir()
    (folder / "t.csv").write_text("1,2\n")
    (folder / "data.csv").write_text("a,y\n-1,3\n1,7\n2,8\n")
    flags = f"{folder}/data.csv --target y --workers 2 --delay speeds:{folder}/t.csv"
    assert cli(f"bench solve {flags} --simulate --report r.json --plot f.pdf")[0] == 0
    cli("bench plot r.json --out f.svg")
    pdf, svg = (tmp_path / "f.pdf").read_bytes(), (tmp_path / "f.svg").read_text()
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) <= 3.35 * 72
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
    assert ("speeds:t.csv" in svg, "private" in svg) == (True, False)


def test_every_scheme_has_a_marker_of_its_own():
    assert len({figures.scheme_style(name)["marker"] for name in SCHEMES}) == len(SCHEMES)


@pytest.mark.parametrize("kind", ["bench-solve", "bench-latency"])
def test_a_report_that_lacks_any_field_is_drawn_or_gets_one_line(cli, tmp_path, kind):
    whole = cases.stored_json(kind, cases.THIRD)
    parts = [whole, whole["settings"], *whole.get("runs", [])[:1]]
    for part, name in [(fields, name) for fields in parts for name in fields][::3]:
        kept, part[name] = part[name], [None]
        (tmp_path / "r.json").write_text(json.dumps(whole))
        code, _, err = cli(
            "bench plot r.json --out f.svg --panels " + ("times" if "solve" in kind else "parts")
        )
        assert (code, err.count("\n")) in ((0, 0), (2, 1)), name
        part[name] = kept
