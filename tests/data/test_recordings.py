"""Files that each format's own library wrote, against the numbers that went into them."""

import gzip
import re
import sys

import edfio
import h5py
import nptdms
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import seamline
from seamline import SeamlineError

RNG = np.random.default_rng(0)


def tone(hertz, rate, seconds=1.0, size=0.5):
    return size * np.sin(2 * np.pi * hertz * np.arange(round(rate * seconds)) / rate)


def hertz_of(run):
    return np.array([float(name.split()[-2]) for name in run.columns])


def sound(tmp_path, samples, rate, name="song.wav", **how):
    soundfile.write(tmp_path / name, samples, rate, **how)
    return tmp_path / name


@pytest.mark.parametrize("name", ["song.wav", "song.flac"])
def test_sound_is_power_in_bands_whose_loudest_follows_the_pitch(tmp_path, caplog, name):
    samples = np.r_[tone(1200, 32_000, 0.5), tone(6000, 32_000, 0.5)]
    (run,) = seamline.read(sound(tmp_path, samples, 32_000, name))
    assert run.values.shape == (200, 16)
    assert run.time == pytest.approx(np.arange(200) / 200)
    nearest = [abs(hertz_of(run) - pitch).argmin() for pitch in (1200, 6000)]
    assert run.values.argmax(1).tolist() == np.repeat(nearest, 100).tolist()
    assert "log power in 16 bands" in caplog.text


def test_white_noise_has_its_known_density_in_every_band(tmp_path):
    path = sound(tmp_path, RNG.normal(0, 0.1, 20 * 16_000), 16_000, subtype="FLOAT")
    (run,) = seamline.read(path, spectrum=8, resample="5s")
    assert run.values.shape == (4, 8)
    assert run.values == pytest.approx(10 * np.log10(0.1**2 / 16_000), abs=1)


def test_the_samples_themselves_and_two_channels(tmp_path):
    stereo = np.column_stack([tone(100, 8000), tone(900, 8000)])
    path = sound(tmp_path, stereo, 8000, subtype="FLOAT")
    (run,) = seamline.read(path, spectrum=0)
    assert (run.columns, run.time[1]) == (["left", "right"], 1 / 8000)
    assert run.values == pytest.approx(stereo, abs=1e-6)
    both, right = (seamline.read(path, columns, spectrum=4)[0] for columns in (None, ["right"]))
    assert seamline.read(run, spectrum=4)[0].values == pytest.approx(both.values, abs=0.01)
    assert right.columns == both.columns[4:]
    assert right.values == pytest.approx(both.values[:, 4:], abs=1e-3)
    assert seamline.read(path, both.columns[5:7], spectrum=4)[0].columns == both.columns[5:7]


def test_sound_of_any_sampling_rate_gets_the_bands_of_the_first(tmp_path):
    for name, rate in ("a.wav", 16_000), ("b.wav", 44_100), ("c.wav", 8000):
        sound(tmp_path, tone(1000, rate), rate, name)
    first, faster, slower = seamline.read(tmp_path)
    assert len(first) == len(faster) == len(slower)
    band = first.values[0].argmax()
    for other in (faster, slower):
        assert other.values[:, band] == pytest.approx(first.values[:, band], abs=0.5)
    assert np.isnan(slower.values).all(0).tolist() == (hertz_of(first) >= 4000).tolist()


def test_blocks_leave_no_seams_and_digital_silence_is_finite(tmp_path, monkeypatch):
    path = sound(tmp_path, np.r_[RNG.uniform(-1, 1, 9000), np.zeros(9000)], 22_050)
    (whole,) = seamline.read(path)
    monkeypatch.setattr("seamline.data.spectrum._BLOCK_SAMPLES", 1100)
    assert np.isfinite(whole.values).all()
    assert seamline.read(path)[0].values == pytest.approx(whole.values, abs=1e-3)


def test_the_spectrum_of_a_table_keeps_its_labels(write):
    rows = np.r_[tone(3, 100, 60), tone(30, 100, 60)]
    lines = (f"{at / 100},{it:.4f},{at // 6000}" for at, it in enumerate(rows))
    path = write("time (s),eeg,label\n" + "\n".join(lines))
    (run,) = seamline.read(path, labels="label", spectrum=6, resample="10s")
    assert run.labels.tolist() == [0] * 6 + [1] * 6
    nearest = [abs(hertz_of(run) - pitch).argmin() for pitch in (3, 30)]
    assert run.values.argmax(1).tolist() == np.repeat(nearest, 6).tolist()
    assert seamline.read(run, spectrum=6)[0].values is run.values


def test_labels_beside_recordings_are_no_data_but_other_tables_are(tmp_path, write, caplog):
    sound(tmp_path, tone(100, 8000), 8000)
    write("0.1\t0.2\ta\n", "song.txt")
    assert len(seamline.read(tmp_path)[0].columns) == 16
    (tmp_path / "song.txt").unlink()
    write("x\n1\n5\n2\n", "song.csv")
    assert seamline.read(tmp_path)[0].columns == ["x"]
    assert "*.wav" in caplog.text


def edf(tmp_path, kind="Edf"):
    signal = getattr(edfio, f"{kind}Signal")
    signals = [
        signal(tone(3, 100, 30, 50), 100, label="EEG Fpz"),
        signal(np.linspace(36, 37, 30), 1, label="Temp"),
        signal(np.repeat([0.0, 1.0], 15), 1, label="Stage", physical_range=(0, 1)),
    ]
    path = tmp_path / f"night.{kind.lower()}"
    getattr(edfio, kind)(signals, annotations=[edfio.EdfAnnotation(1, None, "go")]).write(path)
    return path


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_edf_puts_its_rates_on_one_grid(tmp_path, caplog, kind):
    (run,) = seamline.read(path := edf(tmp_path, kind))
    assert run.columns == ["EEG Fpz", "Temp", "Stage"]
    assert run.values[:, 0] == pytest.approx(tone(3, 100, 30, 50), abs=0.01)
    assert run.values[:, 1] == pytest.approx(36 + run.time.clip(max=29) / 29, abs=0.001)
    assert "'Temp', 'Stage' at 1 Hz" in caplog.text
    assert len(seamline.read(path, "temp")[0]) == 30
    (coarse,) = seamline.read(path, resample=20, labels="Stage")
    assert np.unique(coarse.labels).tolist() == [0, 1]
    assert coarse.values[9:-9, 0] == pytest.approx(tone(3, 20, 30, 50)[9:591], abs=0.6)


def test_a_pause_in_an_edf_file_is_missing(tmp_path):
    data = edf(tmp_path).read_bytes()
    later = re.sub(rb"\+2(\d\x14\x14)", rb"+4\1", data).replace(b"EDF+C", b"EDF+D")
    (tmp_path / "paused.edf.gz").write_bytes(gzip.compress(later))
    (run,) = seamline.read(tmp_path / "paused.edf.gz", "EEG Fpz")
    assert np.isnan(run.values[:, 0]).tolist() == ((run.time >= 20) & (run.time < 40)).tolist()
    assert len(run) == 5000


def tdms(tmp_path, *channels):
    with nptdms.TdmsWriter(tmp_path / "rig.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])
    return tmp_path / "rig.tdms"


def test_tdms_waveforms_and_the_choice_of_a_group(tmp_path):
    force, speed, even = *RNG.normal(size=(2, 50)), {"wf_increment": 2e-5}
    path = tdms(tmp_path, ("Raw", "force", force, even), ("Calm", "speed", speed, even))
    with pytest.raises(SeamlineError, match=r"'Calm' \(1 channel\), 'Raw'.*data.sheet"):
        seamline.read(path)
    for how in {"sheet": "calm"}, {"columns": "speed"}:
        (run,) = seamline.read(path, **how)
        assert (run.columns, run.values[:, 0].tolist()) == (["speed"], speed.tolist())
        assert run.time == pytest.approx(2e-5 * np.arange(50))


def test_tdms_with_a_channel_of_times(tmp_path):
    times = np.datetime64("2024-03-01", "us") + np.arange(40) * np.timedelta64(2, "s")
    (run,) = seamline.read(tdms(tmp_path, ("g", "Time", times), ("g", "p", RNG.normal(size=40))))
    assert (run.columns, run.time.tolist()) == (["p"], times.tolist())


@pytest.mark.parametrize("timed", [False, True])
def test_lvm_takes_its_time_from_a_column_or_the_header(write, timed):
    head = [
        *("LabVIEW Measurement\t", "Separator\tTab", "Decimal_Separator\t,"),
        *(f"X_Columns\t{'One' if timed else 'No'}", "***End_of_Header***\t", "\t"),
        *("Channels\t2\t\t", "Delta_X\t2,5E-1\t2,5E-1\t", "***End_of_Header***\t\t\t"),
        "X_Value\tforce\tsway\tComment",
    ]
    rows = [f"{f'{at},5' * timed}\t{at % 3},5\t-{at % 2},25" for at in range(6)]
    (run,) = seamline.read(write("\r\n".join(head + rows) + "\r\n", "rig.lvm"))
    assert run.columns == ["force", "sway"]
    assert run.values[:3].tolist() == [[0.5, -0.25], [1.5, -1.25], [2.5, -0.25]]
    assert run.time[:2].tolist() == ([0.5, 1.5] if timed else [0, 0.25])


def in_mat(tmp_path, arrays):
    savemat(tmp_path / "a.mat", arrays, do_compression=True)
    return tmp_path / "a.mat"


def in_hdf5(tmp_path, arrays):
    def put(group, arrays):
        for name, value in arrays.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
            else:
                group[name] = value.tolist() if np.asarray(value).dtype == object else value

    with h5py.File(tmp_path / "a.h5", "w") as file:
        put(file, arrays)
    return tmp_path / "a.h5"


EMG, FORCE = RNG.normal(size=(300, 3)), RNG.normal(size=(150, 2))


@pytest.mark.parametrize("saved", [in_mat, in_hdf5])
class TestArrays:
    def test_names_and_the_rate_come_from_beside_the_array(self, tmp_path, saved):
        names = np.array(["biceps", "triceps", "deltoid"], dtype=object)
        arrays = {"EEG": {"data": EMG.T, "srate": 250, "labels": names}, "gains": np.ones(3)}
        (run,) = seamline.read(saved(tmp_path, arrays))
        assert (run.columns, run.time[1]) == (list(names), 1 / 250)
        assert run.values.tolist() == EMG.tolist()

    def test_vectors_of_one_length_are_a_table(self, tmp_path, saved):
        stage = np.arange(300) // 100
        arrays = {"t": np.arange(300) / 4, "x": EMG[:, 0], "y": EMG[:, 1], "label": stage}
        (run,) = seamline.read(saved(tmp_path, arrays), labels="label")
        assert (run.columns, run.time[1], run.labels.tolist()) == (["x", "y"], 0.25, stage.tolist())

    def test_several_candidates_are_listed_and_each_has_its_own_rate(self, tmp_path, saved):
        path = saved(tmp_path, {"emg": {"v": EMG, "fs": 200}, "rig": {"force": FORCE, "dt": 0.01}})
        with pytest.raises(SeamlineError, match=r"'emg/v' \(300 × 3\), 'rig/force' \(150 × 2\)"):
            seamline.read(path)
        for how in [{"sheet": "rig"}, {"sheet": "force"}, {"columns": "force"}]:
            (run,) = seamline.read(path, **how)
            assert (run.columns, run.time[1]) == (["force 0", "force 1"], 0.01)
        assert seamline.read(path, ["v 2"])[0].values[:, 0].tolist() == EMG[:, 2].tolist()
        with pytest.raises(SeamlineError, match="no 'eeg', only 'emg/v'"):
            seamline.read(path, sheet="eeg")

    def test_three_axes_are_runs(self, tmp_path, saved):
        trials = RNG.normal(size=(4, 120, 2))
        runs = seamline.read(saved(tmp_path, {"x": trials.T if saved is in_mat else trials}))
        assert np.array([run.values for run in runs]).tolist() == trials.tolist()


def test_matlabs_hdf5_is_read_as_hdf5(tmp_path):
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["emg"], file["Fs"], file["#refs#/a"] = EMG.T, [[500.0]], np.ones(999)
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    (run,) = seamline.read(tmp_path / "new.mat")
    assert (run.values.tolist(), run.time[1]) == (EMG.tolist(), 0.002)


def test_text_that_is_called_mat_is_still_text(write):
    assert seamline.read(write("a,b\n1,5\n4,2\n", "run.mat"))[0].columns == ["a", "b"]


def test_limits_hold_before_anything_is_unpacked(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("x", (10**11, 4), "f8", chunks=(100, 4))
    flac = sound(tmp_path, np.zeros(10**6), 8000, "quiet.flac")
    mat = in_mat(tmp_path, {"s": {"x": np.zeros(10**6)}})
    monkeypatch.delattr(soundfile.SoundFile, "read")
    monkeypatch.delattr("scipy.io.matlab.loadmat")
    for path in tmp_path / "huge.h5", flac, mat:
        assert path.stat().st_size < 100_000
        with pytest.raises(SeamlineError, match="over the limit"):
            seamline.read(path, max_bytes=100_000)


def test_hdf5_does_not_reach_into_other_files(tmp_path):
    (tmp_path / "other").write_bytes(bytes(800))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (100,), "f8", external=[(tmp_path / "other", 0, 800)])
    with pytest.raises(SeamlineError, match="no array of numbers"):
        seamline.read(tmp_path / "a.h5")


@pytest.mark.parametrize("extension", ["wav", "flac", "edf", "bdf", "tdms", "h5", "mat"])
def test_a_damaged_file_is_refused_by_name(write, extension):
    with pytest.raises(SeamlineError, match=f"bad.{extension}"):
        seamline.read(write(b"\0" + RNG.bytes(3000), f"bad.{extension}"))


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    path = sound(tmp_path, tone(100, 8000), 8000)
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(SeamlineError, match=r"seamline\[sound\]"):
        seamline.read(path)
