import contextlib
import gzip
import io
import json
import zipfile

import numpy as np
import polars as pl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import kronmap as km

TIMES, SIZES = [0.5, 1.25, 4.0, 4.5, 9.75, 10.0], [1200, 30, 4500, 7, 88, 1500]
WANTED = np.column_stack([np.diff(TIMES), SIZES[1:]])
ROWS = [f"{t},{s}" for t, s in zip(TIMES, SIZES, strict=True)]
CLEAN = "time,size\n" + "\n".join(ROWS) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("size", "Größe").encode("cp1252"),
        "My export\n\n" + CLEAN,
        "# note\n" + CLEAN.replace("\n4.0", "\n\n# more\n4.0"),
        "# " + CLEAN,
        CLEAN.replace("4500", '"4,500"').replace("1200", '"1,200"').replace("1500", '"1,500"'),
        "time,size\ns,bytes\n" + "\n".join(ROWS),
        "\n".join(ROWS),
        "TIME,size\n" + "\n".join(ROWS[::-1]),
        ",time,size,host\n" + "".join(f"{i},{row},web\n" for i, row in enumerate(ROWS)),
        gzip.compress(CLEAN.encode(), mtime=0),
        f"```csv\n{CLEAN}```\n",
        "".join(
            json.dumps({"time": t, "size": s, "tags": {"a": 1}}) + "\n"
            for t, s in zip(TIMES, SIZES, strict=True)
        ),
    ],
    ids=str,
)
def test_files_as_people_save_them(read, content):
    assert np.array_equal(read(content).values, WANTED)


@pytest.mark.parametrize(
    "kind", ["parquet", "xlsx", "npy", "npz", "mat", "zip", "pandas", "polars"]
)
def test_typed_formats(read, kind):
    frame, out = pl.DataFrame({"time": TIMES, "size": SIZES}), io.BytesIO()
    pandas = pytest.importorskip("pandas").DataFrame(frame.to_dict(as_series=False))
    if kind in ("pandas", "polars"):
        assert np.array_equal(km.read_trace(frame if kind == "polars" else pandas).values, WANTED)
        return
    if kind == "zip":
        with zipfile.ZipFile(out, "w") as archive:
            archive.writestr("README.txt", "hello")
            archive.writestr("t.csv", CLEAN)
    writers = {
        "parquet": frame.write_parquet,
        "xlsx": lambda out: pandas.to_excel(out, startrow=2, index=False),
        "npy": lambda out: np.save(out, frame.to_numpy()),
        "npz": lambda out: np.savez(out, time=TIMES, size=SIZES),
        "mat": lambda out: scipy.io.savemat(out, {"X": frame.to_numpy(), "note": "text"}),
    }
    writers.get(kind, id)(out)
    assert np.array_equal(read(out.getvalue(), f"t.{kind}").values, WANTED)


@pytest.mark.parametrize(
    ("stamps", "gaps"),
    [
        (["1700000000123456789", "1700000000123456889", "1700000000123457189"], [100, 300]),
        (["1700000000.123456789", "1700000000.123456889", "1700000000.123457189"], [1e-7, 3e-7]),
        (
            ["2023-11-16 18:17:03.9799600", "2023-11-16 18:17:04", "2023-11-16 18:17:04.0000001"],
            [0.02004, 1e-7],
        ),
        (
            ["2024-10-27T02:59:00+02:00", "2024-10-27T02:01:00+01:00", "2024-10-27T01:02:00Z"],
            [120, 60],
        ),
        (["13/02/2024 11:59 PM", "14/02/2024 12:01 AM", "14/02/2024 12:04 AM"], [120, 180]),
    ],
)
def test_time_stamps_keep_every_digit(read, stamps, gaps):
    assert (
        read("time,x\n" + "".join(f"{t},{i % 2}\n" for i, t in enumerate(stamps)))["gap"].tolist()
        == gaps
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("a;b\n3.180;1\n110;2\n7.433;9\n1.200;4\n", "line 2.*--decimal"),
        ("a,b\n", "no rows"),
        (CLEAN.replace("88", "88,1"), "line 6.*fields"),
        (b"\x00\x01\x02\xff" * 9, "not text|no column"),
        ("day,x\n01/02/2024,1\n03/02/2024,5\n03/04/2024,2\n", "--dayfirst"),
        (gzip.compress(CLEAN.encode())[:-9], "cut off"),
        (bytes.fromhex("d4c3b2a102000400") + bytes(16), r"tshark -r .*frame\.time_epoch"),
        (bytes.fromhex("0a0d0d0a1c0000004d3c2b1a"), "tshark"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_faults_name_cause_and_place(read, content, words):
    with pytest.raises(km.TraceError, match=words):
        read(content)


@pytest.mark.parametrize("clock", ["T", " ", "seconds", "newest first"])
def test_long_files_take_short_cuts_to_the_same_result(read, rng, clock):
    steps, sizes = rng.integers(0, 10**6, (2, 100_000))
    ticks = np.cumsum(steps)
    stamps = np.datetime_as_string(np.datetime64("2026-01-01", "us") + ticks)
    times = np.char.replace(stamps, "T", clock) if len(clock) == 1 else ticks / 1e6
    frame = pl.DataFrame({"n": np.arange(100_000), "when": times, "size": sizes})
    frame = frame.reverse().select("when", "size") if clock == "newest first" else frame
    trace = read(frame.write_csv())
    assert np.array_equal(trace.values, np.column_stack([steps / 1e6, sizes])[1:])
    damaged = read(frame.with_columns(frame["size"].scatter(90_000, -1)).write_csv())
    assert "line 90002: -1 is negative" in " ".join(damaged.notes)


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("# note\n" + text + "\n\n# end\n").encode(),
        lambda text: text.replace("\nweb7,", "\nhost,time,size\nweb7,", 9).encode(),
        lambda text: (text[:-30] + text[-30:].replace("web", "w\xe9b")).encode("cp1252"),
        lambda text: text.replace("web3", '"web,\n3"').encode(),
        lambda text: (text[:-1] + ".0\n").encode(),
    ],
)
def test_a_long_file_that_is_not_clean_gives_the_same(read, rng, damage):
    ticks, sizes = np.cumsum(rng.integers(0, 1000, 70_000)), rng.integers(1, 9999, 70_000)
    hosts = [f"web{k}" for k in rng.integers(0, 10, 70_000)]
    text = pl.DataFrame({"host": hosts, "time": ticks / 1000, "size": sizes}).write_csv()
    assert len(text) > 2**20
    assert np.array_equal(read(damage(text)).values.T, [np.diff(ticks) / 1000, sizes[1:]])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Größe", "cp1252"),
        ("Zeit (µs)", "cp1252"),
        ("coût €", "utf-8"),
        ("ÅÄÖ→", "utf-8"),
        ("Größe", "utf-16-le"),
        ("Größe", "utf-16-be"),
        ("Größe", "utf-32"),
        ("Размер файла", "cp1251"),
        ("処理時間", "cp932"),
    ],
)
def test_names_in_other_encodings(read, name, encoding):
    assert read(CLEAN.replace("size", name).encode(encoding)).names == ("gap", name)


def test_one_damaged_byte_names_the_option_that_mends_it(read):
    content = "time,size,city\n" + "".join(f"{row},Zürich\n" for row in ROWS)
    damaged = content.encode().replace("ü".encode(), b"\xc3", 1)
    assert "--encoding" in " ".join(read(damaged).notes)
    assert read(damaged, encoding="utf-8", kinds={"city": "category"}).labels["city"] == ("Zürich",)
    with pytest.raises(km.TraceError, match="no text encoding"):
        read(damaged, encoding="klingon")


def test_a_specification_as_people_type_it(tmp_path):
    text = '[columns.gap]\ndistribution =\u00a0" Lognorm"\ns = "0.5"\nmean = 2\norder = 6\n'
    (tmp_path / "s.toml").write_text(text, "utf-16")
    assert km.build(tmp_path / "s.toml").model.mean() == pytest.approx([2])
    for content, words in (
        (text.replace("0.5", "wide"), "s must"),
        ("[columns.a]\nmean=1", "Give a"),
    ):
        (tmp_path / "s.toml").write_text(content, "utf-8")
        with pytest.raises(km.InvalidModelError, match=words):
            km.build(tmp_path / "s.toml")


def test_nothing_is_dropped_in_silence(read):
    assert "1 of 6 rows" in " ".join(read(CLEAN.replace("88", "NA")).notes)
    assert "cut off" in " ".join(read(CLEAN + "11.").notes)
    assert "sorted" in " ".join(read(CLEAN.replace("4.5", "3.5"), sort=True).notes)
    assert len(read("0,1\n3,2\n1,9\n")) == 3
    assert read("x\n" + "7\n3\n" * 300_000 + "1.5\n")["x"][-1] == 1.5
    assert read(CLEAN, time=None).names == ("time", "size")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"1," * 20_000 + b"1\n", "columns"),
        (b"1" * 2**21, "line_bytes"),
        (gzip.compress(bytes(2**26)) * 200, "unpacked_bytes"),
        (b'{"a":' * 99, "nesting"),
    ],
    ids=range(4),
)
def test_limits_name_their_option(read, content, name):
    with pytest.raises(km.TooLargeError, match=f"--limit {name}"):
        read(content)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.lists(
        st.sampled_from(
            [*'01,;.\t\n\n\n "#-e:{}', "time", "2024-01-02", "12", "NA", "\xe9", "inf"]
        ),
        max_size=40,
    )
)
def test_any_text_gives_a_trace_or_our_error(read, pieces):
    with contextlib.suppress(km.KronmapError):
        assert np.isfinite(read("".join(pieces)).values).all()


def test_written_traces_read_back_and_formulas_stay_text(tmp_path):
    trace = km.Trace([[0.1, 3], [2.5, 1], [1e-9, 2]], ["gap", "=SUM(A1)"]).assign(
        who=["@a", "b", "@a"]
    )
    km.write_trace(trace, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[:2] == ["gap,'=SUM(A1),who", "0.1,3,'@a"]
    again = km.read_trace(tmp_path / "t.csv", kinds={"who": "category"})
    assert (again.names, again.labels) == (trace.names, trace.labels)
    assert np.array_equal(again.values, trace.values)
    jobs = km.Trace([[5, 60, 4], [0, 7, 128], [9, 1, 2]], ["gap", "run_time", "processors"])
    km.write_trace(jobs, tmp_path / "t.swf.gz")
    assert np.array_equal(km.read_trace(tmp_path / "t.swf.gz").values, jobs.values[1:])
