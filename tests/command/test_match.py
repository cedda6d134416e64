"""`geomatch match`: what it prints, what it writes and what it refuses."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def rows_of(name):
    with open(name, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("options", "scipy_options"),
    [("", {}), ("--metric minkowski --p 3 --eps 0.001", {"metric": "minkowski", "p": 3})],
)
def test_json_brackets_scipys_optimum(options, scipy_options, geomatch, points):
    outcome = geomatch(f"match a.csv b.csv --json {options}")
    costs, facts = cdist(*points, **scipy_options), outcome.json
    optimum = costs[linear_sum_assignment(costs)].sum()
    assert (outcome.status, outcome.err) == (0, "")
    assert (facts["n_a"], facts["n_b"], facts["certified"]) == (40, 55, True)
    assert facts["lower_bound"] <= optimum * (1 + 1e-12) <= facts["total_cost"] * (1 + 2e-12)
    assert facts["gap"] <= facts["eps"] == (0.001 if options else 0.01)
    assert facts["mean_cost"] == facts["total_cost"] / 40


def test_the_summary_names_the_columns_and_the_verdict(geomatch, points):
    out = geomatch("match a.csv b.csv").out
    assert "a.csv: 40 points, columns x, y" in out
    assert "b.csv: 55 points (15 left unpaired), columns X, Y" in out
    assert ": certified within 1% of the optimum" in out


@pytest.mark.parametrize("cap", ["", "--memory 16G"])
def test_all_three_outputs_hold_the_same_labelled_pairs(cap, geomatch, points):
    assert geomatch(f"match a.csv b.csv --id name -o p.csv -o p.npz -o p.parquet {cap}").status == 0
    table, saved = pd.read_csv("p.csv", converters={"distance": float}), np.load("p.npz")
    pd.testing.assert_frame_equal(table, pd.read_parquet("p.parquet"), check_exact=True)
    for column, key in zip(table, ["row_ind", "col_ind", "distances", "id_a", "id_b"], strict=True):
        assert table[column].tolist() == saved[key].tolist()
    assert table.id_a.tolist() == [f"a{row}" for row in table.row_ind]
    assert table.id_b.tolist() == [f"b{row}" for row in table.col_ind]
    assert np.allclose(table.distance, cdist(*points)[table.row_ind, table.col_ind])
    assert (saved["eps"], saved["metric"], saved["u"].shape) == (0.01, "euclidean", (40,))
    assert sorted(os.listdir()) == ["a.csv", "b.csv", "p.csv", "p.npz", "p.parquet"]


def test_labels_stay_text(geomatch):
    formulas = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", '=HYPERLINK("x")']
    plain = ["007", "-2", "1e5", 'a "b", c\nd', "Łódź", ""]
    with open("a.csv", "w", encoding="utf-8", newline="") as stream:
        rows = [(label, i, 0) for i, label in enumerate(formulas + plain)]
        csv.writer(stream).writerows([("tag", "x", "y"), *rows])
    assert geomatch("match a.csv a.csv --id-b tag -o p.csv -o p.parquet").status == 0
    assert [row["id_b"] for row in rows_of("p.csv")] == [f"'{text}" for text in formulas] + plain
    assert pd.read_parquet("p.parquet").id_b.tolist() == formulas + plain


def test_a_column_of_labels_is_no_coordinate(geomatch):
    Path("a.csv").write_text("7,0.5,0.1\n3,0.2,0.7\n9,0.4,0.3\n")
    assert geomatch("match a.csv a.csv").status == 2
    assert geomatch("match a.csv a.csv --id 0 --json").json["columns_a"] == ["1", "2"]


def test_columns_for_each_file_are_taken_in_the_order_given(geomatch, points):
    facts = geomatch("match a.csv b.csv --columns x,y --columns-b y,x --json").json
    assert (facts["columns_a"], facts["columns_b"]) == (["x", "y"], ["Y", "X"])


def test_standard_input(geomatch, points, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("b.csv").read_bytes())))
    geomatch("match a.csv - --id name -o piped.csv")
    geomatch("match a.csv b.csv --id name -o read.csv")
    assert rows_of("piped.csv") == rows_of("read.csv")


def test_no_points_give_empty_files(geomatch):
    Path("a.csv").write_text("name,x,y\n")
    outcome = geomatch("match a.csv a.csv --id name -o p.csv -o p.npz -o p.parquet --json")
    assert (outcome.json["total_cost"], rows_of("p.csv")) == (0, [])
    assert len(pd.read_parquet("p.parquet")) == 0
    assert geomatch("verify a.csv a.csv p.npz").status == 0
    assert geomatch("report a.csv a.csv p.npz -o p.html").status == 0


def test_haversine_is_suggested_and_takes_longitude_first(geomatch):
    Path("a.csv").write_text("lat,lon\n60,179.5\n")
    Path("b.csv").write_text("lat,lon\n60,-179.5\n")
    assert "--metric haversine" in geomatch("match a.csv b.csv").err
    assert geomatch("match a.csv b.csv --metric euclidean").err == ""
    facts = geomatch("match a.csv b.csv --metric haversine --columns lat,lon --json").json
    assert facts["total_cost"] == pytest.approx(55.6, abs=0.01)


def test_a_result_that_is_not_certified_gets_a_warning(geomatch):
    np.savez("p.npz", *np.random.default_rng(0).random((2, 200, 2)))
    outcome = geomatch(
        "match p.npz:arr_0 p.npz:arr_1 --method pathlets --resolution 1 --eps 0.001 --json -o r.npz"
    )
    assert (outcome.status, outcome.json["certified"]) == (0, False)
    assert "not certified" in outcome.err
    assert "NOT certified" in geomatch("verify p.npz:arr_0 p.npz:arr_1 r.npz").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv missing.csv", "missing.csv: No such file"),
        ("a.csv .", "this is a folder"),
        ("- -", "only one of the two"),
        ("a.csv two.npz", "several arrays: left, right"),
        ("a.csv two.npz:right", "2 and 3 coordinates"),
        ("a.csv b.csv --id nome", "no column 'nome'. The columns are: name, x, y, size"),
        ("a.csv b.csv --columns name,x", "a.csv, line 2, column name: 'a0' is not a number"),
        ("a.csv b.csv --eps 0", "eps must be"),
        ("a.csv b.csv --p 3", "minkowski"),
        ("a.csv b.csv --resolution 2", "pathlets"),
        ("a.csv b.csv --method pathlets --resolution high", "resolution must be"),
        ("a.csv b.csv --memory lots", "memory must be a size"),
        ("a.csv b.csv --memory 20M", "the least is"),
        ("a.csv b.csv --workers 0", "workers must be"),
        ("a.csv b.csv --encoding klingon", "no text encoding"),
        ("a.csv b.csv --store a.csv", "a.csv"),
        ("a.csv missing.csv -o no/p.csv", "there is no folder no"),
        ("a.csv missing.csv -o p.txt", "must end in .csv or .npz or .parquet"),
        ("a.csv missing.csv -o ./a.csv", "one of the input files"),
        ("two.npz:left missing.csv -o two.npz", "one of the input files"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message, geomatch, points):
    np.savez("two.npz", left=np.zeros((2, 2)), right=np.zeros((2, 3)))
    outcome = geomatch(f"match {arguments}")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err


def test_a_files_text_cannot_drive_the_terminal(geomatch):
    Path("a.csv").write_text("name,\x1b[2Jsize\nBern,1\n")
    assert r"\x1b[2Jsize" in geomatch("match a.csv a.csv").err


@pytest.mark.parametrize("name", ["p.csv", "p.npz", "p.parquet"])
def test_a_full_disk_leaves_the_old_output_whole(name, geomatch, points):
    resource = pytest.importorskip("resource")
    geomatch(f"match a.csv b.csv -o {name}")
    before, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        outcome = geomatch(f"match a.csv b.csv --id name -o {name}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (outcome.status, Path(name).read_bytes()) == (2, before)
    assert f"cannot write {name}" in outcome.err
    assert sorted(os.listdir()) == ["a.csv", "b.csv", name]


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "geomatch", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "geomatch_tools.cli" in loaded
    assert not loaded & {"numba", "scipy", "pyarrow", "matplotlib", "distributed"}
    assert all(name in done.stdout for name in ("match", "resume", "verify", "report", "store"))
