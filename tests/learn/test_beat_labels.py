"""Labels from a manifest's pressures or marked beats, and the names of recordings that share a file."""

import hashlib
import json
from dataclasses import fields

import numpy as np
import pytest

from korotkoff import KorotkoffError, ReadOptions
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.learn.dataset import label_by_reading, label_recording, manifest_sources
from korotkoff.signals.sound.frames import Framing

BEAT_S = 10 + 0.5 * np.arange(12)
CUFF_MMHG = 130.2 - 1.5 * np.arange(12)  # beat 2 is at 11 s and 127.2 mmHg; beat 8 at 14 s and 118.2 mmHg


def sources_of(folder, text):
    for name in ("a.csv", "b.csv"):
        (folder / name).write_text(name)
    (folder / "manifest.csv").write_text(text)
    return manifest_sources(read_manifest(folder / "manifest.csv"))


@pytest.mark.parametrize(
    ("reference", "first", "last", "doubted"),
    [
        ({"sbp": 127, "dbp": 119}, 3, 7, []),  # rounded pressures alone lose both end beats
        ({"sbp": 127.2, "dbp": 118.2}, 2, 8, []),
        ({"sbp": 127, "dbp": 119, "first_beat_s": 11.04, "last_beat_s": 13.96}, 2, 8, []),
        ({"sbp": 130, "dbp": 116, "first_beat_s": 11, "last_beat_s": 14}, 2, 8, []),
        ({"sbp": 127, "dbp": 119, "last_beat_s": 14}, 3, 8, []),
        ({"sbp": 123, "dbp": 119, "first_beat_s": 11, "last_beat_s": 14}, 5, 8, ["first_beat_s"]),
        ({"sbp": 127, "dbp": 114, "first_beat_s": 11, "last_beat_s": 14}, 2, 10, ["last_beat_s"]),
        ({"sbp": 129, "dbp": 119, "first_beat_s": 2}, 1, 7, ["first_beat_s"]),
    ],
)
def test_marked_beats_set_the_labels_unless_the_pressures_disagree(reference, first, last, doubted):
    labels, notes = label_by_reading(reference, BEAT_S, CUFF_MMHG.round(1))
    assert np.flatnonzero(labels).tolist() == list(range(first, last + 1))
    assert [note.split()[0] for note in notes] == doubted


def test_marks_reach_the_training_labels_from_a_manifest(cli, tmp_path):
    cli("simulate", tmp_path, "--subjects", 1, "--repeats", 1)
    (source,) = manifest_sources(read_manifest(tmp_path / "manifest.csv"))
    beats = label_recording(source, Framing())
    time_s, mmhg = beats["time_s"], beats["cuff_mmhg"]
    cells = f"{mmhg[12] - 0.4:.2f};{mmhg[20] + 0.4:.2f};{time_s[12]:.2f};{time_s[20]:.2f}".replace(".", ",")
    (source,) = sources_of(
        tmp_path, f"file;subject;sbp;dbp;first_beat_s;last_beat_s\n{source.name};s;{cells}"
    )
    assert np.flatnonzero(label_recording(source, Framing())["labels"]).tolist() == list(range(12, 21))


def test_marks_enter_the_digest_only_when_present(tmp_path):
    def digest(*values):
        return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:24]

    header = "file,subject,sbp,dbp,first_beat_s,last_beat_s\na.csv,s,120,80,"
    digests = [sources_of(tmp_path, header + cells)[0].digest for cells in (",", "9,", ",9", "9,20", "9,21")]
    assert digests[0] == digest(digest(hashlib.sha256(b"a.csv").hexdigest()), 120.0, 80.0, {}, 0.0)
    assert len(set(digests)) == 5
    for cells, phrase in (("soon,", "first_beat_s is 'soon'"), ("20,9", "comes after")):
        with pytest.raises(KorotkoffError, match=f"row 2: .*{phrase}"):
            sources_of(tmp_path, header + cells)


def test_rows_that_share_a_file_are_named_by_what_sets_them_apart(tmp_path):
    rows = ["a.csv,s,1,1,", "a.csv,s,2,2,", "a.csv,s,3,2,", "b.csv,t,1,,", "b.csv,t,1,,"]
    expected = [
        "a.csv (block 1)",
        "a.csv (block 2) (repeat 2)",
        "a.csv (block 2) (repeat 3)",
        "b.csv (copy 1)",
        "b.csv (copy 2)",
    ]
    if "deflation" in {field.name for field in fields(ReadOptions)}:
        rows, expected = [*rows, "b.csv,t,2,,2"], [*expected, "b.csv (deflation 2)"]
    for listed in (rows, rows[::-1]):
        sources = sources_of(tmp_path, "\n".join(["file,subject,repeat,block,deflation", *listed]))
        assert [source.name for source in sources] == expected
