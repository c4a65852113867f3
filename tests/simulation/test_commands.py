import csv
import json
import re
import shutil

import numpy as np
import pytest

from p4delegate.spreadsheet import as_cell, from_cell
from p4delegate_testbed.simulation.reporting.results import Series
from tests.support.live import run_cli


def rows(path):
    """Without the timings, which differ from run to run."""
    records = csv.DictReader(path.read_text().splitlines())
    return sorted(tuple(v for k, v in record.items() if "_ms_" not in k) for record in records)


def test_generate_then_simulate(tmp_path):
    made = run_cli(
        "generate", tmp_path / "mine", "--flows", 1500, "--set", "iat_scale=60", "--seed", 3
    )
    peak = int(re.search(r"needs (\d+) rules", made.stdout)[1])

    result = run_cli(
        "simulate",
        tmp_path / "mine",
        "--capacity",
        peak - 9,
        "--json",
        "--writes",
        tmp_path / "w.csv",
    )

    report = json.loads(result.stdout)
    assert (report["peak_rules"], report["capacity"]) == (peak, peak - 9)
    assert report.keys() >= {
        *("refused_rules", "failure_rate_pct", "table_overhead", "link_overhead_mbps"),
        *("control_overhead", "plan_ms_p50", "plan_ms_p99"),
    }
    assert (
        (tmp_path / "w.csv").read_text().startswith("time_s,op,switch,kind,owner,flow,template\n")
    )


@pytest.fixture(scope="module")
def swept(small_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    scenario = shutil.copytree(small_folder, folder / "<b>$x$")
    arguments = ["sweep", scenario, "--planner", "paper", "--planner", "greedy"]
    arguments += [
        "--reduction",
        20,
        "--reduction",
        70,
        "--forecast",
        "oracle",
        "--accounting",
        "paper",
    ]
    assert run_cli(*arguments, "--out", folder / "sweep.csv").returncode == 0
    return arguments, folder / "sweep.csv"


def test_an_interrupted_sweep_goes_on_where_it_stopped(swept, tmp_path):
    arguments, whole = swept
    lines = whole.read_text().splitlines(keepends=True)
    (tmp_path / "cut.csv").write_text("".join(lines[:3]) + lines[3][:-20])

    run_cli(*arguments, "--out", tmp_path / "cut.csv")

    assert (tmp_path / "cut.csv").read_text().startswith("".join(lines[:3]))
    assert rows(tmp_path / "cut.csv") == rows(whole)
    assert len(rows(whole)) == 4


def test_a_sweep_leaves_a_file_of_another_kind_alone(swept, tmp_path):
    (tmp_path / "notes.csv").write_text("my notes")

    assert run_cli(*swept[0], "--out", tmp_path / "notes.csv").returncode == 2
    assert (tmp_path / "notes.csv").read_text() == "my notes"


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_rows(swept, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        run_cli(*swept[0], "--out", tmp_path / "dask.csv", "--scheduler", cluster.scheduler_address)

    assert rows(tmp_path / "dask.csv") == rows(swept[1])


def test_the_report_is_one_page_with_its_pictures_inside_and_names_as_text(swept, tmp_path):
    assert run_cli("report", swept[1], "--out", tmp_path).returncode == 0

    page = (tmp_path / "index.html").read_text()
    assert re.findall(r'src="([^,"]*)', page) == ["data:image/png;base64"] * 4
    assert "&lt;b&gt;$x$" in page
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_headline_figure_is_the_last_reduction_before_a_percentile_leaves_zero():
    reductions = np.array([10.0] * 10 + [20.0] * 10 + [30.0] * 10)
    rates = np.array([0.0] * 10 + [0] * 7 + [1] * 3 + [0] * 4 + [1] * 6)
    series = Series("", "", "", "", [], {"reduction_pct": reductions, "failure_rate_pct": rates})

    assert (series.last_clean_reduction(50), series.last_clean_reduction(90)) == (20, 10)


def test_the_interval_of_a_median_is_what_order_statistics_give():
    values = np.arange(400.0)
    series = Series("", "", "", "", [], {"reduction_pct": values, "x": values})

    half_width = 1.96 * 400**0.5 / 2
    expected = [200 - half_width, 200 + half_width]
    assert series.interval(lambda each: each.median("x")) == pytest.approx(expected, abs=4)


@pytest.mark.parametrize("text", ["=1+1", "'quoted", "@x", "plain"])
def test_text_is_no_formula_in_a_spreadsheet_and_reads_back(text):
    assert as_cell(text)[0] not in "=+-@"
    assert from_cell(as_cell(text)) == text
