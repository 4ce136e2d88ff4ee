import re

import numpy as np
import pytest

import kronmap as km


def swf(*jobs):
    """Write jobs given as number, submit time, run time, processors and status."""
    lines = (f"{j} {t} -1 {r} {p} -1 -1 8 -1 -1 {s} 1 1 -1 -1 -1 -1 -1\n" for j, t, r, p, s in jobs)
    return "; Version: 2.2\n" + "".join(lines)


def test_the_parts_of_a_job_are_no_jobs(read):
    whole_and_parts = [(2, 10, 50, 4, 1), (2, 10, 20, 4, 2), (2, 10, 30, 4, 3)]
    parts_only = [(3, 25, 7, 2, 2), (3, 25, 1, 2, 2), (3, 25, 2, 2, 4)]
    trace = read(swf((1, 0, 5, 1, 1), *whole_and_parts, *parts_only, (4, 26, 9, 8, 0)), "t.swf")
    assert trace.values.tolist() == [[10, 50, 4], [15, 10, 2], [1, 9, 8]]


def test_a_cancelled_job_arrives_and_does_no_work(read):
    trace = read(swf((1, 0, 5, 1, 1), (2, 3, -1, -1, 5), (3, 7, 6, 2, 1)), "t.swf")
    assert trace.values.tolist() == [[3, 0, 8], [4, 6, 2]]


def test_a_written_file_follows_the_standard(tmp_path):
    times = np.datetime64("2024-03-01T10:00:00") + np.array([0, 2, 9], "m8[s]")
    rows = [[5, 0.25, 4], [2, 1e-7, 127.6], [7, 60, 0.4]]
    km.write_trace(
        km.Trace(rows, ["gap", "run_time", "processors"], times=times), tmp_path / "t.swf"
    )
    text = (tmp_path / "t.swf").read_text()
    header = dict(re.findall(r"; (\w+): (.*)", text))
    assert (header["MaxProcs"], header["MaxJobs"], header["MaxRecords"]) == ("128", "3", "3")
    assert header["UnixStartTime"] == "1709287200"
    assert header["StartTime"] == "Fri Mar  1 10:00:00 UTC 2024"
    jobs = np.loadtxt(tmp_path / "t.swf", comments=";")
    assert jobs[:, [0, 1, 3, 4, 10]].tolist() == [
        [1, 0, 0.25, 4, 1],
        [2, 2, 1e-7, 128, 1],
        [3, 9, 60, 1, 1],
    ]
    assert "e-" not in text.rpartition(";")[2]


@pytest.mark.parametrize("names", [["gap"], ["gap", "run_time"]])
def test_our_own_file_reads_back(tmp_path, rng, names):
    trace = km.Trace(rng.exponential(0.01, (200, len(names))), names)
    km.write_trace(trace, tmp_path / "t.swf")
    again = km.read_trace(tmp_path / "t.swf")
    assert again.names == trace.names
    assert again.values == pytest.approx(trace.values[1:], abs=1e-11)
