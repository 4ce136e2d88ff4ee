import numpy as np
import polars as pl
import pytest
from logs import dates, notes, poisson

import kronmap as km


@pytest.fixture
def frame(rng):
    return pl.DataFrame({"gap": rng.exponential(1, 600), "size": rng.gamma(2, 3, 600)})


@pytest.mark.parametrize("cell", [-0.5, np.inf, "oops"])
def test_one_bad_cell_in_a_frame_is_one_missing_cell_and_a_warning(frame, cell):
    sizes = frame["size"].cast(pl.String) if cell == "oops" else frame["size"].clone()
    damaged = frame.with_columns(sizes.scatter(77, cell))
    with pytest.warns(km.KronmapWarning, match=f"'size' lacks a value in 1 of 600.*Row 77.*{cell}"):
        fit = km.fit(damaged, regimes=1)
    assert fit.model.names == ("gap", "size")
    assert "Row 77" in " ".join(fit.warnings)
    for options in ({}, {"columns": ["gap", "size"]}):
        with pytest.warns(km.KronmapWarning, match="Row 77"):
            trace = km.read_trace(damaged, **options)
        assert np.array_equal(np.delete(trace.values, 77, 0), np.delete(frame.to_numpy(), 77, 0))


def test_a_column_or_a_row_that_is_lost_gives_a_warning(frame, rng):
    with pytest.warns(km.KronmapWarning, match="'change' left out"):
        km.workload_queue(
            frame.with_columns(change=rng.normal(size=600).clip(0) - 1e-9), work="size", servers=9
        )
    with pytest.warns(km.KronmapWarning, match="1 of 600 rows left out"):
        km.read_trace(dates(poisson(rng, 600, 1)).scatter(5, None))


def test_the_rows_of_a_series_are_never_joined_across_a_blank(read, rng):
    from scipy.signal import lfilter

    values = np.exp(0.2 * lfilter([1], [1, -0.7], rng.standard_normal((4000, 4)), axis=0))
    blanked = np.where((rng.random((4000, 4)) < 0.11) & [1, 1, 1, 0], np.nan, values)
    trace = read(pl.DataFrame(blanked, list("abcd"), nan_to_null=True).write_csv())
    assert np.array_equal(trace["d"], values[:, 3])
    assert trace.mean() == pytest.approx(values.mean(axis=0), rel=0.01)


def test_a_blank_first_gap_only_starts_the_trace(frame):
    assert np.array_equal(
        km.read_trace(frame.with_columns(frame["gap"].clone().scatter(0, None))).values, frame[1:]
    )


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_the_columns_of_a_frame_are_matched_by_name(frame, library):
    model = km.fit(frame, regimes=1).model
    swapped = frame.select("size", "gap", other=1)
    if library == "pandas":
        swapped = pytest.importorskip("pandas").DataFrame(swapped.to_dict(as_series=False))
    assert model.loglik(swapped) == model.loglik(frame.to_numpy())
    assert km.Trace(swapped).names == ("size", "gap", "other")
    assert not km.compare(model, swapped).misses
    with pytest.raises(km.TraceError, match="no column 'size'"):
        model.loglik(swapped[["gap", "other"]])


def test_constant_work_is_fitted_as_the_constant(rng):
    frame = pl.DataFrame({"time": dates(poisson(rng, 3000, 1)), "service": 0.5})
    model = km.fit(frame, work="service", regimes=1).model
    load = 0.5 / model.mean()[0]
    wanted = 0.5 * load / (2 * (1 - load))  # M/D/1
    assert km.workload_queue(model, work="service").wait.mean() == pytest.approx(wanted, rel=0.06)


@pytest.mark.parametrize("rows", [399, 60_000])
@pytest.mark.parametrize(("cell", "separator"), [('"a', "|"), ('27" monitor', ",")])
def test_a_stray_quotation_mark_costs_no_row(read, rng, cell, separator, rows):
    names = np.full(rows, "some job", object)
    names[[100, 300]] = cell
    times, sizes = np.cumsum(rng.integers(1, 99, rows)), rng.integers(1, 999, rows)
    frame = pl.DataFrame({"time": times, "name": names.tolist(), "size": sizes})
    trace = read(frame.write_csv(separator=separator, quote_style="never"))
    assert np.array_equal(trace.values.T, [np.diff(times), sizes[1:]])


def test_a_quotation_over_two_lines_is_still_one_cell(read):
    trace = read('time,size,text\n1,5,"a,\nb"\n3,7,c\n4,-,"d\n""e"""\n9,2,f\n')
    assert trace["gap"].tolist() == [2, 1, 5]
    assert "line 5" in notes(trace)


def test_a_series_is_read_from_its_first_day_and_without_its_total(read, rng):
    values = rng.integers(-50, 99, 28)
    lines = [f"2024-02-{day + 1:02},{value}\n" for day, value in enumerate(values)]
    trace = read(f"date,change\n{''.join(lines[::-1])}Total,{values.sum()}\n")
    assert trace["change"].tolist() == values.tolist()
    assert "1 row(s) at the ends left out" in " ".join(trace.notes)
