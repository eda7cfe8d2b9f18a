"""`seamline watch`, against a stream that is given what `read` makes of the whole file."""

import json
import logging
import os
import re
import select
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from quiet import but_compiling

import seamline
from seamline.cli import console
from seamline.cli.compose import compose
from seamline.cli.events import Events
from seamline.cli.watch import watch
from seamline.config import typed
from seamline.data import check_counts
from seamline.data.live import Rows
from seamline.model.parts import Part

SEAMLINE = [sys.executable, "-c", "from seamline.cli import main; main()", "watch"]
KEPT = Path(__file__).parents[1] / "model/checkpoints"
CHECKPOINT = KEPT / "format-6-known.ckpt"


def kept_values(checkpoint=CHECKPOINT):
    return np.array(json.loads(checkpoint.with_suffix(".json").read_text())["values"], float)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lines():
    """Those of whole.csv, which stops soon after a change, so that this is still open."""
    values = np.tile(kept_values(), (6, 1))
    values = values[: seamline.load(CHECKPOINT).segment(values).changepoints[-1] + 7]
    frame = pd.DataFrame(values, columns=["a", "b"])
    frame.insert(0, "time", pd.date_range("2024-03-01", periods=len(frame), freq="1500ms"))
    frame[["time", "b", "a"]].to_csv("whole.csv", index=False)
    return Path("whole.csv").read_text().splitlines(keepends=True)


def expected(checkpoint=CHECKPOINT, partial=False):
    """The changes of whole.csv, and how many of them wait for its end."""
    model = seamline.load(checkpoint)
    (run,) = model._matched("whole.csv")
    stream = model.stream(partial=partial)
    updates = stream.push(run), stream.close()
    names = [model.names[at] for update in updates for at in update.regimes]
    changes = [
        {"event": "change", "row": row, "interval": interval.tolist()}
        | ({} if run.time is None else {"time": pd.Timestamp(run.time[row]).isoformat()})
        | {"before": names[row - 1], "after": names[row]}
        for update in updates
        for row, interval in zip(update.changepoints, update.intervals, strict=True)
    ]
    assert changes
    return changes, len(updates[1].changepoints)


def events(text, kind="change"):
    found = [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]
    return [event for event in found if event["event"] == kind]


@contextmanager
def watching(path, *settings, **options):
    command = [*SEAMLINE, f"checkpoint={CHECKPOINT}", f"data.path={path}", *settings]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def piped(capfd):
    """Runs the command in this process, with whole.csv or other text as its standard input."""

    def run(*settings, text=None, checkpoint=CHECKPOINT):
        Path("input").write_text(Path("whole.csv").read_text() if text is None else text)
        with Path("input").open() as file:
            os.dup2(file.fileno(), 0)  # pytest puts its own back.
        watch(typed(compose("watch", [f"checkpoint={checkpoint}", "data.path=-", *settings])))
        return capfd.readouterr()

    return run


def test_a_log_is_followed_from_before_it_exists_through_a_rotation_until_ctrl_c(lines):
    (changes, still_open), log, half = expected(), Path("log.csv"), len(lines) // 2
    assert still_open
    with watching(log) as process:
        assert any("waiting" in note for note in process.stderr)
        log.write_text("".join(lines[:half]) + lines[half][:25])
        first = process.stdout.readline()  # It comes while the command runs.
        with log.rename("log.1").open("a") as old:
            old.write(lines[half][25:])
        log.write_text("".join(lines[half + 1 :]) + lines[1][:5])
        assert any("replaced" in note for note in process.stderr)
        process.send_signal(signal.SIGINT)
        assert events(first + process.stdout.read()) == changes
        assert (but_compiling(process.stderr.read()), process.wait()) == ("", 0)
    assert sorted(path.name for path in Path().iterdir()) == ["log.1", "log.csv", "whole.csv"]


def test_sigterm_ends_a_pipe_that_is_still_open(lines):
    with watching("-", stdin=subprocess.PIPE) as process:
        print("".join(lines), end="", file=process.stdin, flush=True)
        first = process.stdout.readline()
        process.terminate()
        assert events(first + process.stdout.read()) == expected()[0]
        assert (but_compiling(process.stderr.read()), process.wait()) == ("", 0)


def test_a_closed_pipe_ends_it_although_it_has_nothing_to_say(lines):
    with watching("whole.csv") as process:
        assert events(process.stdout.readline()) == expected()[0][:1]
        process.stdout.close()
        assert (but_compiling(process.stderr.read()), process.wait()) == ("", 0)


@pytest.mark.parametrize(
    ("setting", "message"), [("output=out", "no setting 'output'"), ("-m", "no --multirun")]
)
def test_there_is_no_folder_and_no_sweep(setting, message):
    done = subprocess.run([*SEAMLINE, "data.path=-", setting], capture_output=True, text=True)
    assert re.fullmatch(f"error: .*{message}.*\n", done.stderr)
    assert (done.returncode, done.stdout, list(Path().iterdir())) == (1, "", [])


def test_standard_input_to_its_last_line(lines, piped):
    out, err = piped(text="".join(lines).rstrip())
    assert (events(out), err) == (expected()[0], "")
    found = seamline.load(CHECKPOINT).segment("whole.csv").changepoints
    assert [event["row"] for event in events(out)][:3] == list(found[:3])


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("name", ["format-1-shapes", "format-5-trends"])
def test_a_log_without_header_or_time(piped, name, partial):
    checkpoint = KEPT / f"{name}.ckpt"
    np.savetxt("whole.csv", kept_values(checkpoint), delimiter=",")
    out, _ = piped(f"partial={partial}", checkpoint=checkpoint)
    assert events(out) == expected(checkpoint, partial)[0]


def test_bad_lines_keep_their_places_and_their_notes_are_few(lines, piped):
    missing, bad = [*lines], [*lines]
    for at in range(10, 310, 10):
        missing[at], bad[at] = lines[at].split(",")[0] + ",,\n", f"rubbish {at}\n"
    Path("whole.csv").write_text("".join(missing))
    out, err = piped(text="".join(bad))
    changes = [
        each | {"time": None} if each["row"] < 300 and each["row"] % 10 == 9 else each
        for each in expected()[0]
    ]
    assert events(out) == changes
    assert len(err.splitlines()) == 6 and "line 301" in err and "And 24 more" in err


def test_a_warning_has_its_row_and_time(piped):
    values = np.tile(kept_values(), (6, 1))
    values[600:] += 1000
    rows = (f"{2 * row},{a},{b}\n" for row, (a, b) in enumerate(values))
    warnings = events(piped(text="time,a,b\n" + "".join(rows)).out, "warning")
    assert any("unlike" in event["text"] and abs(event["row"] - 600) < 64 for event in warnings)
    assert all(event["time"] == 2 * event["row"] for event in warnings)


def test_a_row_that_the_model_refuses_is_missing(piped, monkeypatch):
    # As an emission of counts does.
    monkeypatch.setattr(Part, "check_series", lambda _, series: check_counts(series))
    checkpoint = KEPT / "format-5-trends.ckpt"
    values = kept_values(checkpoint).round() + 20
    values[30, 1] = -1
    text = "".join(",".join(map(str, row)) + "\n" for row in values)
    values[30] = np.nan
    np.savetxt("whole.csv", values, delimiter=",")
    out, err = piped(text=text, checkpoint=checkpoint)
    assert events(out) == expected(checkpoint)[0]
    assert "row 30 counts as missing" in err


def test_open_changes_are_printed_before_a_new_file_is_refused(lines, monkeypatch, piped, capfd):
    def files(_):
        yield from ("".join(lines).encode(), None, b"time,a,c\n2025-01-01,1,2\n")

    monkeypatch.setattr("seamline.cli.watch.follow", files)
    with pytest.raises(seamline.SeamlineError, match="no column 'b'"):
        piped()
    assert events(capfd.readouterr().out) == expected()[0]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.id=run", "data.id"),
        ("data.simulate=demo", "data.simulate"),
        ("data.max_rows=5", "data.max_rows"),
        ("data.path=[a.csv,b.csv]", "one log"),
        ("data.path=null", "data.path"),
        ("checkpoint=null", "no checkpoint"),
        ("data.time=when", "no column 'when'"),
        ("data.time=a", "the model reads it"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(piped, setting, message):
    with pytest.raises(seamline.SeamlineError, match=message):
        piped(setting, text="a,b\n1,2\n")


def test_only_the_latest_times_are_kept():
    printer, values = Events(seamline.load(CHECKPOINT), False, "log"), kept_values()
    for _ in range(10_000 // len(values)):
        printer.push(Rows(values, np.zeros(len(values))))
    assert sum(len(times) for _, times in printer._times) < 4000


def test_notes_are_paced_but_never_silent_for_good(monkeypatch, capsys):
    now, log = [0.0], logging.getLogger("seamline")
    monkeypatch.setattr(console.time, "monotonic", lambda: now[0])
    with console.paced_notes() as notes:
        for line in range(1000):
            log.warning("line %d is bad.", line)
        log.warning("replaced.")
        assert len(capsys.readouterr().err.splitlines()) == 6
        now[0] = 61
        notes.say_due()
        assert capsys.readouterr().err == "note: line 999 is bad. (And 994 more like it.)\n"
        for hour in range(1, 31):
            now[0] = 3600 * hour
            log.warning("line %d is bad.", hour)
        assert len(capsys.readouterr().err.splitlines()) == 30


def test_windows_has_neither_poll_nor_select_on_a_pipe(lines, piped, monkeypatch):
    for module, name in ((os, "O_NONBLOCK"), (select, "poll"), (select, "select")):
        monkeypatch.delattr(module, name)
    assert events(piped().out) == expected()[0]


def test_macos_calls_a_terminal_invalid_and_that_is_no_closed_reader(lines, piped, monkeypatch):
    poll = SimpleNamespace(register=lambda *_: None, poll=lambda _: [(1, select.POLLNVAL)])
    monkeypatch.setattr(select, "poll", lambda: poll)
    assert events(piped().out) == expected()[0]


@pytest.mark.parametrize("log", ["grows", "is rotated", "is rotated without a header"])
def test_with_a_state_every_change_is_printed_once_however_often_it_stops(lines, piped, log):
    (changes, still_open), printed, last = expected(), "", 1
    for stop in [3, 3, 150, 151, 400, len(lines)]:
        new = lines[:1] * (log == "is rotated" or last == 1) + lines[last:stop]
        said = piped("state=log.state", text="".join(lines[:stop] if log == "grows" else new))
        printed, last = printed + said.out, stop
    assert events(printed) == changes[:-still_open]
    assert not piped("state=log.state", text="".join(lines if log == "grows" else new)).out


def test_a_file_without_a_header_is_known_again_and_its_notes_are_not_repeated(lines, piped):
    lines[320] = "oops\n"
    whole = events(piped("state=whole.state", text="".join(lines)).out)
    texts = lines[:300], lines[300:350], lines[300:]
    said = [piped("state=s", text="".join(text)) for text in texts]
    assert events("".join(each.out for each in said)) == whole
    assert ["missing row" in each.err for each in said] == [False, True, False]


def test_a_watch_that_is_killed_goes_on_from_its_last_line(lines):
    changes, still_open = expected()
    Path("log.csv").write_text("".join(lines[:400]))
    with watching("log.csv", "state=s") as process:
        printed = process.stdout.readline()
        while seamline.load(CHECKPOINT).stream(resume="s").rows < 399:
            assert process.poll() is None
        process.kill()
        printed += process.stdout.read()
    Path("log.csv").write_text("".join(lines))
    with watching("log.csv", "state=s") as process:
        printed += process.stdout.readline()
        process.terminate()
        assert events(printed + process.stdout.read()) == changes[:-still_open]


def test_a_file_that_is_no_state_is_refused_and_left_alone(lines, piped):
    seamline.load(CHECKPOINT).stream().save("stream")
    for name, message in (("whole.csv", "not a saved stream"), ("stream", "not written by watch")):
        before = Path(name).read_bytes()
        with pytest.raises(seamline.SeamlineError, match=message):
            piped(f"state={name}")
        assert Path(name).read_bytes() == before
    with pytest.raises(seamline.SeamlineError, match="cannot write"):
        piped("state=whole.csv/state")


def test_an_outage_is_told_with_its_times(lines, piped):
    lines[201:601] = [line.split(",")[0] + ",,\n" for line in lines[201:601]]
    out = piped(text="".join(lines)).out
    told = [(it["row"], it["time"]) for it in events(out, "warning") if "outage" in it["text"]]
    assert told == [(200, "2024-03-01T00:05:00"), (600, "2024-03-01T00:15:00")]
    assert not [it for it in events(out) if 200 <= it["row"] < 600]
