"""Choosing a deflation or a stretch of a file, in Python and in manifests, and listing a folder."""

import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from visits import CUFF_HZ, visit

from korotkoff import KorotkoffError, ReadOptions, Recording, read_recording
from korotkoff.io.deflations import chosen_part, list_deflations, list_recordings
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.learn.dataset import manifest_sources
from korotkoff.signals.cuff.pulses import find_deflation, find_pulses

PRESSURES = [(120, 80), (150, 95), (135, 90)]


def three(pumped=True):
    first, second, third = (visit(*mmhg, seed=n, pumped=pumped) for n, mmhg in enumerate(PRESSURES))
    return first + second + third


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deflations")
    three().save_cuff(folder / "three.csv")
    visit().save_cuff(folder / "one.csv")
    return folder


def rows_of(folder, text, **arguments):
    (folder / "manifest.csv").write_text(text)
    return read_manifest(folder / "manifest.csv", ReadOptions(rate=CUFF_HZ), **arguments)


@pytest.mark.parametrize("pumped", [True, False])
def test_each_deflation_is_cut_out_whole_and_keeps_the_files_clock(pumped):
    made = three(pumped)
    np.testing.assert_allclose(list_deflations(made.recording), made.falls_s, atol=0.5)
    for number, (sbp, _) in enumerate(PRESSURES, 1):
        part = chosen_part(made.recording, ReadOptions(deflation=number))
        fall = find_pulses(part.cuff).deflation
        assert (fall.start_s, fall.end_s) == pytest.approx(made.falls_s[number - 1], abs=0.5)
        assert (fall.start_mmhg, fall.notes) == (pytest.approx(sbp + 30, abs=3), ())
        assert part.sound.start_s == pytest.approx(part.cuff.start_s, abs=0.02)
        if pumped:  # the empty cuff is kept on both sides
            assert np.abs([part.cuff.samples[:CUFF_HZ], part.cuff.samples[-CUFF_HZ:]]).max() < 1


@pytest.mark.parametrize("pumped", [True, False])
def test_with_no_option_the_furthest_fall_is_read_and_the_note_says_how_to_choose(pumped):
    made = three(pumped)
    fall = find_pulses(made.recording.cuff).deflation
    assert fall.start_s == pytest.approx(made.falls_s[1][0], abs=0.5)
    assert "3 times" in fall.notes[0] and "number 2" in fall.notes[0] and "--deflation" in fall.notes[0]


def test_a_jolt_or_a_dropout_does_not_part_a_deflation():
    made = visit()
    made.cuff[20 * CUFF_HZ : 21 * CUFF_HZ] += 40
    made.cuff[30 * CUFF_HZ : 30 * CUFF_HZ + 10] = 0
    np.testing.assert_allclose(list_deflations(made.recording), made.falls_s, atol=0.5)


def test_sound_alone_is_parted_between_its_runs_of_taps():
    made = three()
    alone = Recording(sound=made.recording.sound)
    np.testing.assert_allclose(list_deflations(alone), made.taps_s, atol=0.05)
    part = chosen_part(alone, ReadOptions(deflation=2)).sound
    assert made.taps_s[0][1] < part.start_s < made.falls_s[1][0] < made.falls_s[1][1] < part.end_s
    assert part.end_s < made.taps_s[2][0]
    assert list_deflations(Recording(sound=visit(tap=0).recording.sound)) == []


def test_three_real_recordings_joined_are_parted_by_cuff_and_by_sound(real_data):
    rows = read_manifest(real_data / "real/manifest.csv")[:5:2]
    recordings = [row.read() for row in rows]
    cuff, sound = (
        replace(parts[0], samples=np.concatenate([part.samples for part in parts]))
        for parts in ([one.cuff for one in recordings], [one.sound for one in recordings])
    )
    starts_s = np.cumsum([0, *(one.cuff.duration_s for one in recordings[:-1])])
    taps_s = starts_s[:, None] + [[float(row.extra[end]) for end in ("first_s", "last_s")] for row in rows]
    for joined in (Recording(cuff=cuff, sound=sound), Recording(sound=sound)):
        assert len(list_deflations(joined)) == 3
        for number, own_s in enumerate(taps_s, 1):
            part = chosen_part(joined, ReadOptions(deflation=number)).sound
            assert taps_s[(part.start_s < taps_s) & (taps_s < part.end_s)].tolist() == own_s.tolist()


def test_start_and_end_cut_first_and_deflations_are_counted_within_them(folder):
    recording = read_recording(folder / "three.csv", ReadOptions(rate=CUFF_HZ, start=40, end=150.5))
    assert (recording.cuff.start_s, recording.cuff.end_s) == pytest.approx((40, 150.5))
    later = read_recording(folder / "three.csv", ReadOptions(rate=CUFF_HZ, start=46, deflation=2))
    assert find_deflation(later.cuff).start_mmhg == pytest.approx(165, abs=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deflation": 4}, r"three.csv: holds 3 deflations \(8 to 43 s, .*no deflation 4.*from 1 to 3"),
        ({"deflation": "ALL"}, "only one can be read here"),
        ({"start": 500}, "runs from 0 to 159 s"),
        ({"end": 7, "deflation": 1}, "there is no"),
        ({"deflation": 0}, "whole number from 1, or all"),
        ({"deflation": 1.5}, "whole number from 1, or all"),
        ({"start": 20, "end": 20}, "is not before"),
        ({"start": -1}, "from 0"),
    ],
)
def test_a_part_that_is_not_there_is_refused(folder, options, message):
    with pytest.raises(KorotkoffError, match=message):
        read_recording(folder / "three.csv", ReadOptions(rate=CUFF_HZ, **options))


def test_all_becomes_a_row_for_each_deflation(folder, caplog):
    text = "file,subject,deflation\nthree.csv,a,All\none.csv,b,all\nlost.csv,c,all\n"
    *rows, lost = rows_of(folder, text, check_files=False)
    assert [(row.subject, row.options.deflation, row.repeat) for row in rows] == [
        ("a", 1, "1"),
        ("a", 2, "2"),
        ("a", 3, "3"),
        ("b", 1, "1"),
    ]
    assert find_deflation(rows[2].read().cuff).start_mmhg == pytest.approx(165, abs=3)
    assert not caplog.text
    with pytest.raises(KorotkoffError, match="does not exist"):
        lost.read()


def test_one_reference_cannot_serve_several_deflations(folder, caplog):
    text = "file,subject,deflation,sbp,dbp\none.csv,b,all,120,80\nthree.csv,a,all,120,80\n"
    with pytest.raises(KorotkoffError, match=r"row 3: three.csv holds 3 deflations, and one SBP and DBP"):
        rows_of(folder, text, required=("subject", "sbp", "dbp"))
    assert [row.sbp for row in rows_of(folder, text)] == [120, None, None, None]
    assert "cannot serve them all" in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "warning"),
    [
        ("a,1,,", "a,2.0,,", None),
        ("a,,,48", 'a,,"48,5",', None),
        ("a,1,,", "b,2,,", "under the subjects 'a' and 'b'"),
        ("a,2,,", "a,2,,", "more than once, in rows 2 and 3"),
        ("a,,,", "a,2,,", "more than once"),
        ("a,,,60", "a,,48,", "more than once"),
    ],
)
def test_parts_of_one_file_leak_only_if_they_overlap_or_change_subject(
    folder, caplog, first, second, warning
):
    rows_of(folder, f"file,subject,deflation,Start (s),end\nthree.csv,{first}\nthree.csv,{second}\n")
    assert warning in caplog.text if warning else not caplog.text


def test_a_studys_own_deflation_and_start_columns_stay_conditions(folder):
    [row] = rows_of(folder, "file,subject,deflation,start\none.csv,a,slow,09:30\n")
    assert (row.options, row.extra) == (ReadOptions(rate=CUFF_HZ), {"deflation": "slow", "start": "09:30"})
    with pytest.raises(KorotkoffError, match="row 3: --deflation is '2nd'"):
        rows_of(folder, "file,subject,deflation\nthree.csv,a,1\nthree.csv,a,2nd\n")


def test_a_stored_runs_digest_changes_only_when_a_part_is_chosen(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"1\n2\n")
    text = "file,subject,sbp,dbp,deflation\na.csv,a,120,80,\na.csv,b,120,80,1\n"
    whole, part = manifest_sources(rows_of(tmp_path, text))
    assert whole.digest == "edbd894c6e47b93772717fab" != part.digest  # as the first release wrote it


def test_a_folder_gives_its_recordings_in_order_and_not_its_tables_or_notes(tmp_path):
    samples = "".join(f"{n} {n % 7}\n" for n in range(50)).encode()
    recordings = {
        "damaged.edf": b"",
        "p2/a.dat.gz": gzip.compress(samples),
        "p2/b.CSV": b"File,scope 1\n" + samples,
        "p10/a.txt": samples.decode().encode("utf-16"),
        "record.hea": b"record 1 100 2\nrecord.dat 16\n",
    }
    others = {
        "record.dat": samples,
        "manifest.csv": b"File;Subject\na.csv;1\n",
        "notes.txt": b"Subject 2 moved.\n" * 30,
        "page.html": samples,
        "._a.csv": samples,
        ".cache/a.csv": samples,
    }
    for name, content in (recordings | others).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    pd.DataFrame({"file": ["a.csv"], "subject": ["a"]}).to_excel(tmp_path / "study.xlsx", index=False)
    assert list_recordings(tmp_path) == [tmp_path / name for name in recordings]
