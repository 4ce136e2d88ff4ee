"""Samples as load for benchmarks."""

import json
import shutil
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import kronmap as km

PATHS = ["/search?q=a b", "https://shop.example/cart", "GET /items HTTP/1.1"]


@pytest.fixture
def saved(command):
    columns = [km.Branches([0.05], [2]), km.Branches([0, 1, 2], [np.inf] * 3, labels=PATHS)]
    columns += [km.Branches([800], [1]), km.Branches([30], [1])]
    coupling = km.Regimes([[1]], [[[1]], [[0.5, 0.3, 0.2]], [[1]], [[1]]])
    names = ["gap", "endpoint", "ContextTokens", "GeneratedTokens"]
    model = km.MDMAP(columns, coupling, names=names, units={"gap": "s"})
    km.save(model, "m.json")
    return model


@pytest.mark.parametrize("name", ["s.jsonl", "s.jsonl.gz", "s.parquet"])
def test_a_sample_is_read_back_as_it_was_drawn(command, saved, name):
    command(f"sample m.json -n 500 --start 2024-05-01 --seed 1 -o {name}")
    drawn = saved.generate(500, start="2024-05-01", rng=1)
    read = km.read_trace(name, kinds={"endpoint": "category"})
    assert read.to_polars()["endpoint"].to_list() == drawn.to_polars()["endpoint"].to_list()
    assert read["ContextTokens"] == pytest.approx(drawn["ContextTokens"])
    assert (read.times == drawn.times).all()


def test_copies_multiply_the_rate_and_keep_the_columns(command, saved):
    command("sample m.json --duration 200s --copies 2.5 --seed 1 -o s.csv")
    read = km.read_trace("s.csv", kinds={"endpoint": "category"})
    assert read.names == saved.names
    assert len(read) == pytest.approx(2.5 * 200 / 0.05, rel=0.04)


def test_values_can_stay_within_the_range_of_the_log(command, saved):
    assert "Fit the log again" in command("sample m.json -n 9 --within-range", 2)
    log = km.example_trace(300)
    km.save(km.fit(log, regimes=2).model, "f.json")
    for flag, is_within in (("", False), ("--within-range", True)):
        command(f"sample f.json -n 50000 --seed 1 -o s.csv {flag}")
        drawn = km.read_trace("s.csv")["service"]
        assert (
            log["service"].min() <= drawn.min() <= drawn.max() <= log["service"].max()
        ) == is_within


def test_a_mooncake_trace_has_whole_milliseconds_and_tokens(command, saved):
    rows = [
        json.loads(line)
        for line in command("sample m.json -n 99 --seed 1 --format mooncake").splitlines()
    ]
    drawn = saved.generate(99, rng=1)
    assert list(rows[0]) == ["timestamp", "input_length", "output_length"]
    assert all(isinstance(value, int) and value > 0 for row in rows for value in row.values())
    assert [row["timestamp"] for row in rows] == pytest.approx(1000 * drawn.times, abs=0.5)
    assert [row["input_length"] for row in rows] == pytest.approx(drawn["ContextTokens"], abs=1)


@pytest.mark.skipif(not shutil.which("h2load"), reason="h2load is not installed")
def test_h2load_replays_a_sample_with_its_gaps(command, saved):
    seen = []

    class Recorder(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            seen.append((time.perf_counter(), self.path))
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    command("sample m.json -n 40 --seed 1 --format h2load -o script.tsv")
    with ThreadingHTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        base = f"http://127.0.0.1:{server.server_port}"
        arguments = [
            "h2load",
            "--h1",
            "-m",
            "64",
            "-B",
            base,
            "--timing-script-file",
            Path("script.tsv"),
        ]
        subprocess.run(arguments, check=True, capture_output=True, timeout=60)
        server.shutdown()
    times, paths = zip(*seen, strict=True)
    drawn = saved.generate(40, rng=1)
    assert list(paths) == [
        ["/search?q=a%20b", "/cart", "/items"][int(k)] for k in drawn["endpoint"]
    ]
    # The median is deaf to a machine that stalls now and then.
    assert np.median(np.abs(np.diff(times) - drawn["gap"][1:])) < 0.1 * drawn["gap"].mean()
