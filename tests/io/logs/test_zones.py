import datetime
import zoneinfo

import numpy as np
import polars as pl
import pytest
from logs import dates, notes, poisson

import kronmap as km

PACIFIC = "America/Los_Angeles"


@pytest.fixture
def office(rng):
    """Local times from 9 to 17 h, on days around the start of summer time in America."""
    seconds = 86400 * rng.integers(0, 14, 2000) + 3600 + 8 * 3600 * rng.random(2000)
    return pl.DataFrame({"time": dates(np.sort(seconds)), "size": rng.integers(1, 999, 2000)})


def in_zone(frame, zone):
    return frame.with_columns(pl.col("time").dt.replace_time_zone(zone))


def as_pandas(frame, zone):
    pandas = pytest.importorskip("pandas").DataFrame(frame.to_dict(as_series=False))
    return pandas.assign(time=pandas["time"].dt.tz_localize(zone))


def through_a_file(name):
    def again(trace, folder):
        names = {"size": "run_time"} if name.endswith("swf") else {}
        km.write_trace(km.Trace(trace.to_polars().rename(names)), folder / name)
        return km.read_trace(folder / name)

    return again


WAYS_IN = {
    "polars": lambda frame: km.read_trace(in_zone(frame, PACIFIC)),
    "pandas": lambda frame: km.read_trace(as_pandas(frame, PACIFIC)),
    "pandas' index": lambda frame: km.read_trace(as_pandas(frame, PACIFIC).set_index("time")),
    "a fixed offset": lambda frame: km.read_trace(
        as_pandas(frame, datetime.timezone(datetime.timedelta(hours=5.5)))
    ),
    "offsets": lambda frame: km.read_trace(
        in_zone(frame, PACIFIC).with_columns(pl.col("time").dt.strftime("%FT%T%.6f%:z"))
    ),
    "local times": lambda frame: km.read_trace(frame, zone=zoneinfo.ZoneInfo(PACIFIC)),
    "UTC": lambda frame: km.read_trace(
        in_zone(frame, PACIFIC).with_columns(pl.col("time").dt.convert_time_zone("UTC")),
        zone=PACIFIC,
    ),
    "epoch": lambda frame: km.read_trace(
        in_zone(frame, PACIFIC).with_columns(pl.col("time").dt.epoch("ms")), zone=PACIFIC
    ),
}
WAYS_OUT = {
    "none": lambda trace, _: trace[:],
    "polars": lambda trace, _: km.read_trace(trace.to_polars()),
    "pandas": lambda trace, _: km.read_trace(pytest.importorskip("pandas") and trace.to_pandas()),
    "csv": lambda trace, to: km.write_trace(trace, to / "t.csv") or km.read_trace(to / "t.csv"),
    "swf": through_a_file("t.swf"),
}


@pytest.mark.parametrize("way_out", WAYS_OUT)
@pytest.mark.parametrize("way_in", WAYS_IN)
def test_a_zone_survives_every_way_in_and_out(office, tmp_path, way_in, way_out):
    trace = WAYS_OUT[way_out](WAYS_IN[way_in](office), tmp_path)
    assert len(trace.during(hours=(8.999, 17))) == len(trace) >= 1998
    noon = datetime.datetime(2026, 3, 10, 12)
    assert len(trace.between("2026-03-10 12:00")) == (office["time"] >= noon).sum()


def test_a_parquet_file_with_a_fixed_offset(office, tmp_path):
    pyarrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    utc = (office["time"] - datetime.timedelta(minutes=330)).dt.epoch("us").to_numpy()
    stamps = pyarrow.array(utc, pyarrow.timestamp("us", "+05:30"))
    parquet.write_table(pyarrow.table({"time": stamps}), tmp_path / "t.parquet")
    for path in (tmp_path / "t.parquet", tmp_path):
        trace = km.read_trace(path)
        assert len(trace.during(hours=(9, 17))) == 1999
        assert set(trace.utc_offsets) == {19_800}
    assert km.Partitions(tmp_path).rows == [1999]


def test_local_times_across_the_start_of_summer_time(read):
    content = (
        "start,end\n2026-03-29 01:10,2026-03-29 01:20\n2026-03-29 01:50,2026-03-29 03:05\n"
        "2026-03-29 03:10,2026-03-29 03:30\n"
    )
    assert read(content, zone="Europe/Paris").values.tolist() == [[2400, 900], [1200, 1200]]
    assert "2026-03-29 in Europe/Paris" in notes(read(content))
    assert "--zone" not in notes(read(content.replace("03:10", "02:10")))
    with pytest.raises(km.TraceError, match="no time zone"):
        read(content, zone="Europe/Atlantis")


def test_the_hour_that_repeats_is_told_by_the_order_of_the_rows(rng):
    instants = dates(poisson(rng, 500, 60) + 236.5 * 86400)
    local = instants.dt.convert_time_zone("Europe/Paris").dt.replace_time_zone(None)
    assert not local.is_sorted()
    for rows in (local, local.reverse()):
        assert np.array_equal(km.read_trace(rows, zone="Europe/Paris").times, instants[1:])


def test_the_header_of_an_swf_file_gives_its_dates(read):
    jobs = "".join(f"{k} {t} -1 {k} 1{' -1' * 13}\n" for k, t in enumerate([0, 60, 4000], 1))
    trace = read(f"; UnixStartTime: 749458803\n; TimeZoneString: US/Pacific\n{jobs}", "t.swf")
    assert trace.times[0] == np.datetime64("1993-10-01T07:01:03")
    assert len(trace.during(hours=(0, 1), days="fri")) == 1


def test_a_model_keeps_the_zone_of_its_clock(office, tmp_path):
    km.save(km.fit(km.read_trace(office, ["gap"], zone=PACIFIC), regimes=1), tmp_path / "m.json")
    model = km.load(tmp_path / "m.json")
    for start in ("2026-01-05T00:00-08:00", "2026-07-06T00:00-07:00", 1_783_321_200):
        drawn = model.generate(duration="3d", start=start, rng=0)
        assert len(drawn.during(hours=(8.7, 17.3))) > 0.97 * len(drawn)
