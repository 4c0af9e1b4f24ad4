"""Run every command and Python example of the manual, page by page, as a reader would. Part of `make docs`.

Cohorts and training are cut down to seconds, and a script stands in for an observer's ears.
"""

import re
import shlex
import subprocess
from pathlib import Path

import av
import pandas as pd
import pytest
from observing import labelling

from korotkoff import Recording
from korotkoff.io.write import write_recording
from korotkoff.simulate.deflation import simulate_deflation

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(sh|bash|python|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(path.read_text("utf-8"))
]
# These install, serve for ever, or need a cluster, a device or real recordings.
NOT_RUN = re.compile(
    r"^(make|pip|source|\.venv|tensorboard|sbatch)|-m (venv|pip)|install_light"
    r"|launcher=cluster|/dev/tty|benchmarks/|KOROTKOFF_DATA"
)
BRIEFLY = ["trainer.max_steps=2", "model.schedule.batch_size=8"]
SMALL_COHORT = ["data.simulated.subjects=10", "data.simulated.repeats=1"]

pytestmark = pytest.mark.manual


def bring_own_files():
    """The files that the manual asks its reader to have."""
    recording = simulate_deflation(1).recording
    write_recording(recording, "recording.csv")
    write_recording(Recording(recording.cuff), "cuff.csv")
    sound = recording.sound.between(2, 1e3)
    with av.open("phone.m4a", "w") as file:
        stream = file.add_stream("aac", rate=16000, layout="mono")
        samples = (sound.samples / abs(sound.samples).max() / 2).repeat(8).astype("float32")
        frame = av.AudioFrame.from_ndarray(samples[None], format="fltp", layout="mono")
        frame.sample_rate = 16000
        file.mux([*stream.encode(frame), *stream.encode()])


def observe(cli, words):
    with labelling(cli, *words):
        pass
    folder, observer, out = words[0], *(words[words.index(flag) + 1] for flag in ("--observer", "--out"))
    truth = pd.read_csv(f"{folder}/manifest.csv")
    marks = {"first_sound_s": truth["true_first_sound_s"], "last_sound_s": truth["true_last_sound_s"]}
    table = truth[["subject", "sbp", "dbp"]].assign(file=f"../{folder}/" + truth["file"], **marks)
    if observer == "B":
        table.loc[0, "sbp"] += 10  # something for --left-out to reopen
    table.assign(deflation=1, observer=observer, verdict="readable").to_csv(
        f"{out}/{observer}.csv", index=False
    )


def run_line(cli, line):
    line = re.sub(r"^python (train|evaluate)\.py", r"korotkoff \1", line)
    program, *words = shlex.split(line, comments=True)
    if program != "korotkoff" or {"|", "<", ">", "&&"} & {*words}:
        done = subprocess.run(["bash", "-eo", "pipefail", "-c", line], capture_output=True, text=True)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        return
    if words[0] == "label":
        observe(cli, words[1:])
        return
    if words[0] == "train":
        words += BRIEFLY if "data.manifest" in line else [*BRIEFLY, *SMALL_COHORT]
    elif words[0] == "simulate" and "--subjects" not in words:
        words += ["--subjects", "3"]
    outcome = cli(*words)
    assert outcome.status == 0, f"{line}\n{outcome.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_page_can_be_followed(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    bring_own_files()
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if named := re.match(r"# (\S+\.(?:py|yaml))\n", code):  # a file that the reader saves
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code)
            continue
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in map(str.strip, code.replace("\\\n", " ").splitlines()):
            if line and not line.startswith("#") and not NOT_RUN.search(line):
                run_line(cli, line)
