"""Work that must not be repeated, and memory that must not be spent. See also benchmarks/long_files.py."""

from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.io
import soundfile

from korotkoff import KorotkoffError, ReadOptions, Signal, read_recording
from korotkoff.cli.inputs import list_inputs
from korotkoff.io import cuff_units, deflations, limits, read
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.signals import frozen


def spy(monkeypatch, module, name):
    monkeypatch.setattr(module, name, calls := Mock(wraps=getattr(module, name)))
    return calls


def test_all_deflations_cost_one_reading_and_one_search_and_leave_out_the_rests(tmp_path, monkeypatch):
    cuff = np.interp(np.arange(90_000) / 100 % 300, [50, 55, 95, 97], [0, 160, 50, 0])
    np.savez(tmp_path / "day.npz", cuff=cuff, fs=100)
    readings, searches = (
        spy(monkeypatch, read, "read_contents"),
        spy(monkeypatch, deflations, "_falls_and_surroundings"),
    )
    parts = [
        item.read()[0].cuff
        for item in list_inputs([tmp_path / "day.npz"], None, ReadOptions(deflation="all"))
    ]
    assert readings.call_count == searches.call_count == 1
    spans_s = [(part.start_s, part.end_s) for part in parts]
    np.testing.assert_allclose(spans_s, [(0, 107), (340, 407), (640, 707)], atol=1)


def test_a_file_that_changes_is_read_again(tmp_path):
    reader, options = read.PartReader(), ReadOptions(start=1)
    for count in (300, 400):
        np.savez(tmp_path / "a.npz", cuff=np.linspace(150, 50, count), fs=100)
        assert len(reader.read(tmp_path / "a.npz", options)[0].cuff.samples) == count - 100


def test_a_long_cuff_from_a_sound_card_is_thinned_without_delay(tmp_path, monkeypatch):
    monkeypatch.setattr(cuff_units, "_MOST_FAST_SAMPLES", 1000)
    soundfile.write(tmp_path / "a.wav", 0.5 - 0.1 * np.arange(96_000) / 48_000, 48_000, "FLOAT")
    cuff = read_recording(tmp_path / "a.wav", ReadOptions(cuff="1", cuff_scale=300)).cuff
    assert cuff.rate_hz == 1000 and cuff.samples == pytest.approx(150 - 30 * cuff.times_s, abs=1e-4)


def test_a_frozen_stretch_is_found_across_pieces(monkeypatch):
    monkeypatch.setattr(frozen, "_PIECE", 2000)
    monkeypatch.setattr(frozen, "_OVERLAP", 300)
    sound = np.random.default_rng(0).normal(size=12_000)
    sound[1950:2050], sound[3500:8500] = sound[1950], sound[3500]
    lost = np.flatnonzero(np.isnan(frozen.mark_frozen(Signal(sound, 500), "sound").samples))
    assert lost.tolist() == [*range(1951, 2050), *range(3501, 8500)]


def test_a_manifest_in_the_wrong_case_lists_its_folder_once(tmp_path, monkeypatch):
    for n in range(5):
        (tmp_path / f"a{n}.csv").touch()
    (tmp_path / "m.csv").write_text("file,subject\n" + "".join(f"A{n}.CSV,{n}\n" for n in range(5)))
    listed, iterdir = [], Path.iterdir
    monkeypatch.setattr(Path, "iterdir", lambda self: listed.append(self) or iterdir(self))
    assert all(row.file.is_file() for row in read_manifest(tmp_path / "m.csv")) and len(listed) <= 1


@pytest.mark.parametrize("form", [{"format": "4"}, {}, {"do_compression": True}])
def test_an_oversize_mat_file_is_refused_before_it_is_loaded(tmp_path, monkeypatch, form):
    arrays = {"cuff": np.arange(600.0), "sound": np.arange(600.0)}
    scipy.io.savemat(tmp_path / "a.mat", arrays if "format" in form else {"trial": arrays}, **form)
    monkeypatch.setattr(limits, "MAX_SAMPLES", 1000)
    loads = spy(monkeypatch, scipy.io, "loadmat")
    with pytest.raises(KorotkoffError, match="1,200 samples, over the limit"):
        read_recording(tmp_path / "a.mat")
    assert not loads.called
