import json

import numpy as np
import polars as pl
import pytest
from cases import python

import kronmap as km


@pytest.fixture
def run(command, rng):
    start = np.datetime64("2024-03-01T23:00", "ms") + 1000 * np.cumsum(rng.integers(1, 90, 200))
    frame = pl.DataFrame({"start": start, "end": start + 1000 * rng.integers(1, 60, 200)}).select(
        date=pl.col("start").dt.date(),
        entry=pl.col("start").dt.strftime("%T"),
        exit=pl.col("end").dt.strftime("%T"),
        **{"User ID": rng.integers(1, 50, 200)},
        lane=rng.choice(["x", "y"], 200),
        größe=rng.integers(1, 999, 200),
        refund=rng.integers(-150, 99, 200).clip(-1),
        spare=3,
        late=np.append(np.zeros(120), rng.random(80)),
        priority=rng.integers(1, 4, 200),
    )
    frame.write_csv("t.csv")
    frame.write_parquet("folder", partition_by="lane")
    return command


def test_inspect_gives_each_column_a_role(run):
    found = run("inspect t.csv --json")
    assert [column["role"] for column in found["columns"]] == [
        "part of a time", "arrival time", "end time", "identifier", "category", "amount",
        "unusable", "unusable", "amount", "category", "duration",
    ]  # fmt: skip
    assert found["names"] == ["gap", "größe", "late", "duration"]
    assert "--kind lane=category" in run("inspect t.csv")


def test_every_option_that_inspect_names_changes_that_choice(run):
    for k, column in enumerate(run("inspect t.csv --json")["columns"]):
        option = column["overrule"]
        if option and "COL" not in option and "CLOCK" not in option:
            changed = run(f"inspect t.csv --json {option}")["columns"][k]
            assert changed["becomes"] != column["becomes"], option


def test_two_column_times_and_asked_durations(run):
    found = run(
        "inspect t.csv --time date,entry --between talk=entry,exit --exclude late,größe --json"
    )
    guessed = run("inspect t.csv --json")["means"]
    assert found["means"] == {"gap": guessed["gap"], "talk": guessed["duration"]}
    assert "NAME=START,END" in run("inspect t.csv --between talk=entry", 2)


def test_a_fit_names_every_asked_column_that_it_cannot_use(run):
    lines = run("fit t.csv --columns refund,spare,lane", 2).splitlines()
    assert ["negative" in lines[0], "constant" in lines[1], "category" in lines[2]] == [True] * 3


def test_a_column_that_is_constant_in_the_window_does_not_stop_a_fit(run):
    fit = run("fit t.csv --until 2024-03-02T00:10 --regimes 1 --json")
    assert fit["names"] == ["gap", "größe", "duration"]


def test_work_and_a_models_columns_are_asked_for(run):
    assert "priority" in run("fit t.csv --work priority --regimes 1 -o m.json --json")["names"]
    assert run("check m.json t.csv --json")["rows"] == 199
    assert run("queue t.csv --work spare --by priority --json")["rows"][0]["classes"].keys() == {
        "1",
        "2",
        "3",
    }


@pytest.mark.slow
def test_a_folder_is_fitted_like_its_file_and_gets_a_report(run, tmp_path):
    wanted = run("fit t.csv --regimes 1 --json")["mean"]["trace"]
    assert run("fit folder --regimes 1 --json")["mean"]["trace"] == pytest.approx(wanted)
    run("fit folder --regimes 1 --columns duration --report r.html")
    assert "taken as arrival times" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_names_that_the_terminals_code_page_lacks(tmp_path):
    (tmp_path / "t.csv").write_text("時間\n1\n5\n2\n", "utf-8")
    command = "-m", "kronmap.cli", "inspect", str(tmp_path / "t.csv")
    legacy = {"PYTHONIOENCODING": "cp1252"}
    assert json.loads(python(*command, "--json", env=legacy).stdout)["names"] == ["時間"]
    assert "\\u6642" in python(*command, env=legacy).stdout


def test_several_files_with_bounds_and_negative_values_give_one_model(run, rng):
    for name in ("a.csv", "b.csv"):
        lives, limits = rng.exponential(10, (2, 1500))
        columns = {"heat": rng.normal(size=1500), "life": np.minimum(lives, 2 * limits)}
        pl.DataFrame(columns | {"open": np.where(lives > 2 * limits, "yes", "no")}).write_csv(name)
    run("fit a.csv b.csv --censored life=open -o m.json --report m.html")
    assert km.load("m.json").mean() == pytest.approx([0, 10], abs=0.8)
    assert "The mean of 'life'" in run("check m.json a.csv")
    assert "COL=FLAG" in run("fit a.csv --censored life", 2)
