"""The same labels, as each tool would export them."""

import json

import numpy as np
import pandas as pd
import pytest

import seamline
from seamline import SeamlineError
from seamline.data import Series, run_names, with_known

SPANS = [(0.5, 1.25, "chirp"), (2.0, 3.5, "trill")]
ROWS = [(50, 125, "chirp"), (200, 350, "trill")]


def runs(*names, **how):
    values = np.sin(np.arange(500.0))[:, None]
    return seamline.read([Series(values, name, ["x"]) for name in names], **{"rate": 100} | how)


def known(run):
    return [stretch[:3] for stretch in run.known]


def lines(header, form, spans=SPANS):
    return header + "".join(form.format(*span, at) for at, span in enumerate(spans, start=1))


def textgrid(**tiers):
    text = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n5\n<exists>\n'
    text += f"{len(tiers)}\n"
    for name, spans in tiers.items():
        text += lines(f'"IntervalTier"\n"{name}"\n0\n5\n{len(spans)}\n', '{}\n{}\n"{}"\n', spans)
    return text


def values(key="labels", spans=SPANS):
    return [{"start": start, "end": end, key: [name]} for start, end, name in spans]


def task(file, spans):
    result = [{"from_name": "label", "value": value} for value in spans]
    cancelled = {"was_cancelled": True, "result": []}
    return {"id": 1, "data": {"audio": file}, "annotations": [{"result": result}, cancelled]}


UPLOADED = "/data/upload/3/0a1b2c3d-song.wav"
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)"
EXPORTS = {
    "song.txt": lines("", "{:.6f}\t{:.6f}\t{}\r\n\\\t100.0\t900.0\r\n"),
    "song_labels.txt": lines("", "{}\t{}\t{}\n").replace(".", ","),
    "song.Table.1.selections.txt": lines(
        f"{RAVEN}\tSpecies\n",
        "{3}\tWaveform 1\t1\t{0}\t{1}\t0\t{2}\n{3}\tSpectrogram 1\t1\t{0}\t{1}\t0\t{2}\n",
    ),
    "sequence.txt": lines(
        f"{RAVEN.upper()}\tBegin File\tFile Offset (s)\tAnnotation\n",
        "{3}\tSpectrogram 1\t1\t6{0}\t6{1}\t0\tsong.wav\t{0}\t{2}\n",
    ),
    "song.TextGrid": textgrid(calls=[(0, 0.5, ""), SPANS[0], (1.25, 2, ""), SPANS[1]]).encode(
        "utf-16"
    ),
    "aggregated.csv": lines(
        "Observation id,Media file,Subject,Behavior,Behavior type,Start (s),Stop (s)\n",
        "first,C:\\films\\song.mp4,bird,{2},STATE,{0},{1}\n",
    ),
    "tabular.tsv": lines(
        "Observation id\tSubject\tBehavior\tBehavior type\tTime\n",
        "song\t\t{2}\tSTART\t{0}\nsong\t\t{2}\tSTOP\t{1}\n",
    ),
    "older.csv": lines(
        "Observation id,1\n\nTime,Media file path,Subject,Behavior,Status\n",
        "{0},/films/song.avi,,{2},START\n{1},/films/song.avi,,{2},STOP\n",
    ),
    "project.json": json.dumps([task(UPLOADED, values())]),
    "series.json": json.dumps([task("/files/?d=a%20b/song.csv", values("timeserieslabels"))]),
    "min.json": json.dumps([{"audio": UPLOADED, "id": 1, "label": values()}]),
    "project.csv": pd.DataFrame(
        [{"annotation_id": 1, "annotator": 1, "audio": UPLOADED, "label": json.dumps(values())}]
    ).to_csv(index=False),
    "song.csv": lines("regime,start,end\n", "{2},{0},{1}\n", ROWS),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_same_rows_alone_or_in_a_folder(write, name):
    path = write(EXPORTS[name], f"labels/{name}")
    assert known(with_known(runs("any name"), path)[0]) == ROWS
    assert list(map(known, with_known(runs("other", "song"), path.parent))) == [[], ROWS]


def test_a_folder_may_hold_other_files_and_labels_of_other_runs(write, tmp_path, caplog):
    for name in "song1.txt", "song10.txt", "song2.txt":
        write(EXPORTS["song.txt"], name)
    write("time,x\n0,1\n1,2\n", "song1.csv")
    found = with_known(runs("song1", "song2DLC_resnet50_shuffle1", "song3"), tmp_path)
    assert list(map(known, found)) == [ROWS, ROWS, []]
    assert "'song10.txt' (no such series was read)" in caplog.text
    assert "'song1.csv' (no labels)" in caplog.text
    with pytest.raises(SeamlineError, match=r"no series 'song1.txt'.*Did you mean 'sang1'"):
        with_known(runs("sang1", "call"), tmp_path)


def test_a_tier_is_named_and_another_can_be_chosen(write, caplog):
    path = write(textgrid(words=[(1, 2, "hello")], calls=SPANS), "song.TextGrid")
    assert known(with_known(runs("song"), path)[0]) == [(100, 200, "hello")]
    assert "used the tier 'words', and not 'calls'" in caplog.text
    assert known(with_known(runs("song"), f"{path.parent}#calls")[0]) == ROWS
    with pytest.raises(SeamlineError, match="no tier 'phones', only 'words', 'calls'"):
        with_known(runs("song"), f"{path}#phones")


def test_overlaps_points_blank_names_and_a_late_end(write, caplog):
    spans = [(0, 2, "a"), (0.5, 1, "b"), (1.9, 3, "c"), (3.5, 3.5, "d"), (4, 5.4, "")]
    (run,) = with_known(runs("song"), write(lines("", "{}\t{}\t{}\n", spans), "song.txt"))
    assert known(run) == [
        *[(0, 50, "a"), (50, 100, "b"), (100, 190, "a"), (190, 300, "c")],
        *[(350, 351, "d"), (400, 500, "event")],
    ]
    assert "2 labels of 'song' began before another had ended" in caplog.text


@pytest.mark.parametrize(
    "clock",
    [
        {"time": pd.date_range("2024-03-01", periods=500, freq="10ms")},
        {"time (ms)": 10 * np.arange(500)},
        {"timestamp": 1.7e9 + np.arange(500) / 100},
    ],
)
def test_seconds_count_from_the_start_of_any_clock(write, clock):
    found = seamline.read(pd.DataFrame({**clock, "x": np.sin(np.arange(500))}))
    assert known(with_known(found, write(EXPORTS["song.txt"], "song.txt"))[0]) == ROWS


def test_a_table_of_frames_that_begins_late_keeps_the_videos_seconds(write):
    frame = pd.DataFrame({"frame": np.arange(30, 500), "x": np.sin(np.arange(470))})
    (run,) = with_known(seamline.read(frame, rate=100), write(EXPORTS["song.txt"], "song.txt"))
    assert known(run) == [(start - 30, end - 30, name) for start, end, name in ROWS]


def test_label_studio_gives_dates_as_text_or_as_milliseconds(write):
    days = pd.date_range("2024-03-01", periods=20)
    found = seamline.read(pd.DataFrame({"date": days, "x": np.sin(np.arange(20))}))
    spans = [(str(days[2]), str(days[5]), "a"), (days[9].value / 1e6, days[12].value / 1e6, "b")]
    path = write(json.dumps([task("x.csv", values("timeserieslabels", spans))]), "project.json")
    assert known(with_known(found, path)[0]) == [(2, 5, "a"), (9, 12, "b")]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0\t1\ta\n7\t8\tb\n", "line 2: 'b', from 7.0 to 8.0, is outside 'song'"),
        ("2\t1\ta\n", "line 1.*ends before it starts"),
        ("0\t1\ta\n2\tsoon\tb\n", "line 2: 'soon' is not a number of seconds"),
        ("0\t1\ta\nthe end\n", "line 2"),
        (
            "Subject,Behavior,Time,Status\n,run,1,START\n",
            "line 2: 'run' lacks its START or its STOP",
        ),
        ('[{"id": 1, "annotations": []}]', "no labelled spans"),
        ('[{"id": 1', "not valid JSON"),
        ('File type = "ooTextFile"\n', "TextGrid"),
    ],
)
def test_refusals(write, text, said):
    with pytest.raises(SeamlineError, match=said):
        with_known(runs("song"), write(text, "song.txt"))


def test_seconds_need_a_clock(write):
    with pytest.raises(SeamlineError, match=r"Set data.rate"):
        with_known(runs("song", rate=None), write(EXPORTS["song.txt"], "song.txt"))


def test_background_names_the_blanks_of_labelled_runs_only(write):
    path = write(EXPORTS["song.txt"], "song.txt")
    song, other = with_known(runs("song", "other"), path, "silence")
    blanks = [(0, 50, "silence"), (125, 200, "silence"), (350, 500, "silence")]
    assert (known(song), known(other)) == (sorted(ROWS + blanks), [])
    with pytest.raises(SeamlineError, match="no run has labels"):
        with_known(runs("song"), None, "silence")


def test_a_result_goes_out_as_audacitys_labels_and_comes_back(tmp_path):
    values = np.random.default_rng(0).normal(size=300) + 9 * (np.arange(300) >= 120)
    (run,) = seamline.read(values, rate=40)
    seamline.exact.segment(run).to_audacity(tmp_path / "run.txt")
    assert (tmp_path / "run.txt").read_text() == "0.000000\t3.000000\t0\n3.000000\t7.500000\t1\n"
    assert known(with_known([run], tmp_path / "run.txt")[0]) == [(0, 120, "0"), (120, 300, "1")]
    with pytest.raises(SeamlineError, match="no time in seconds"):
        seamline.exact.segment(values).to_audacity(tmp_path / "run.txt")


def test_a_path_is_compared_only_with_the_runs_that_end_alike(monkeypatch):
    compared, same_end = [], run_names._same_end
    monkeypatch.setattr(run_names, "_same_end", lambda *it: compared.append(it) or same_end(*it))
    names = run_names.RunNames([f"day{at % 7}/run{at}" for at in range(10_000)])
    found = [names.find(f"C:\\logs\\day{at % 7}\\Run{at}.csv", "") for at in range(10_000)]
    assert found == list(range(10_000))
    assert len(compared) == 10_000
