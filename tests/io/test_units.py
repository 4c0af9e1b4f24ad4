"""A stated unit is converted or refused, wherever it stands."""

# ruff: noqa: RUF001, SIM905
import numpy as np
import openpyxl
import pytest
from recording_files import CUFF, RATE_HZ, SOUND, TIME_S, lines, saved
from scipy import constants
from scipy.io import savemat

from korotkoff.errors import KorotkoffError
from korotkoff.io.headings import split_label
from korotkoff.io.options import ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.io.tables.load import read_table
from korotkoff.io.units import pressure_unit

MMHG_PA = 133.3224
TIME_S, CUFF, SOUND = TIME_S[::20], CUFF[::20], SOUND[::20]
HPA = (CUFF * MMHG_PA / 100).round(5)

# Pascals in each unit: SciPy's constants, and the factors of NIST Special Publication 811, appendix B.
PASCALS = [
    (MMHG_PA, "mmHg|MMHG|mm Hg|mm-Hg|mm[Hg]|millimetres of mercury|mmHg gauge|мм рт. ст.|毫米汞柱|㎜Hg"),
    (constants.torr, "Torr|torr"),
    (constants.torr / 1000, "mTorr|millitorr|µmHg|microns Hg"),
    (1333.224, "cmHg|cm Hg"),
    (3386.389, 'inHg|in. Hg|"Hg|inches of mercury|inHg @ 32°F'),
    (3376.85, "inHg (60 °F)"),
    (1e-3, "mPa|millipascal"),
    (0.1, "µbar|μbar|ubar|dyn/cm²|barye"),
    (1, "Pa|PA|pascals|N/m²|N/m^2|N m-2|N·m⁻²|newtons per square metre"),
    (10, "daPa|decapascal|0.1 hPa"),
    (100, "hPa|HPA|hectopascals|Hektopascal|mbar|MBAR|mBar|mb|millibar|Millibars|mbarg|mbar(g)|гПа|100 Pa"),
    (1e3, "kPa|KPA|kpa|kilopascal|kilo-pascals|kPaG|kPa (gauge)|kN/m2|cbar|10^3 Pa|кПа|千帕|㎪"),
    (1e4, "dbar|N/cm2"),
    (constants.bar, "bar|Bar|bars|barg"),
    (1e6, "MPa|MPA|megapascal|N/mm²"),
    (constants.atm, "atm|atmospheres"),
    (98066.5, "at|kgf/cm²|kg/cm2|kp/cm^2"),
    (constants.psi, "psi|PSI|psig|psid|p.s.i.|lbf/in²|lb/sq in|pounds per square inch"),
    (constants.psi * 1000, "ksi|kpsi"),
    (constants.psi / 16, "oz/in²|osi"),
    (47.88026, "psf|lbf/ft2"),
    (9.80665, "mmH2O|mm H₂O|mmWC|mmAq|mmWS|kgf/m2"),
    (98.0665, "cmH2O|CMH2O|cm H2O|cmH₂O|cmH20|centimeters of water|gf/cm²"),
    (9806.65, "mH2O|mWS"),
    (249.0889, 'inH2O|in H2O|"H2O|inWC|in. w.c.|"WC|iwg|inches of water|inAq|inH2O@4C'),
    (248.84, "inH2O at 60°F"),
    (2989.067, "ftH2O|feet of water"),
    (MMHG_PA / 10, "0.1 mmHg|1/10 mmHg"),
]


@pytest.mark.parametrize(("pascals", "spellings"), PASCALS, ids=[row[1].split("|")[0] for row in PASCALS])
def test_each_factor_against_a_published_value(pascals, spellings):
    for spelling in spellings.split("|"):
        for unit in (spelling, split_label(f"Cuff ({spelling})")[1], split_label(f"P [{spelling}] Run 1")[1]):
            assert pressure_unit(unit) == (pytest.approx(pascals / MMHG_PA, rel=3e-5), False), spelling


@pytest.fixture
def cuff(tmp_path):
    def read(header, values=CUFF, **options):
        path = saved(tmp_path / "a.csv", f"{header}\n" + lines(";", TIME_S, values))
        return read_recording(path, ReadOptions(**options)).require("cuff").samples

    return read


def test_the_unit_may_stand_anywhere_in_the_name(cuff):
    for label in (
        "Pressure (hPa) Run #1|pressure_hPa|pressure_h_pa|PRESSUREHPA|cuffPressureMbar|hPa_cuff|"
        "[hPa] Cuff|Pressure in millibar|Pressure / hPa|Cuff, mbar|cuff_mbar_filtered|"
        "Cuff (left arm, hPa)|Cuff (in hPa)|Cuff (hPa) (left)|cuff_hPa (Smith)|Cuff {hPa}|"
        "Cuff <hPa>|Cuff（hPa）|cuff_adc_hPa|cuff_hPa_A|P1 (hPa)"
    ).split("|"):
        np.testing.assert_allclose(cuff(f"time_s;{label}", HPA), CUFF, rtol=1e-5, err_msg=label)
    np.testing.assert_allclose(cuff("time_s;Pressure (cmH2O)", CUFF * 1.35951), CUFF, rtol=1e-5)


def test_a_remark_is_not_a_unit(cuff):
    for label in (
        "Cuff (left arm)|Cuff (L)|Cuff (filtered)|Cuff (raw)|Pressure (cuff)|Cuff (A0)|Cuff (2)|"
        "Cuff (MPX5050GP)|Cuff at wrist|cuff_v2|Cuff (sensor 1)|Cuff (0-300 mmHg)|Cuff (-)|"
        "Cuff (50 Hz)|Cuff (after the walk)"
    ).split("|"):
        np.testing.assert_array_equal(cuff(f"time_s;{label}"), CUFF, err_msg=label)
    np.testing.assert_array_equal(cuff("time_s;Arm (left)", cuff="arm"), CUFF)


def test_a_word_that_may_be_a_name_is_read_with_a_note(tmp_path):
    recording = read_recording(saved(tmp_path / "a.csv", "time_s,Cuff (Zeta)\n" + lines(",", TIME_S, CUFF)))
    assert "'Zeta' is no known unit" in recording.notes[0]


def test_any_other_unit_is_refused_by_name_until_a_scale_is_given(cuff):
    units = "ADC counts|LSB|mA|mV/V|% FS|a.u.|arb. units|furlongs|Foo|mmHg/s|mmHg x10|tenths of mmHg|10-bit"
    headers = [(f"time_s;Pressure ({unit})", unit) for unit in units.split("|")]
    headers += [(f"time;cuff\ns;{unit}", unit) for unit in ("furlongs", "%", "digits")]
    headers += [("time_s;Pressure in furlongs", "furlongs"), ("time_s;cuff\n;furlongs", "furlongs")]
    headers += [("time_s;cuff_counts", "counts"), ("time_s;Cuff (mV) Run #1", "mV")]
    headers += [("time_s;cuff_mmHg_x10", "x10"), ("time;cuff (hPa)\ns;mmHg", "mmHg or hPa")]
    for header, unit in headers:
        with pytest.raises(KorotkoffError) as caught:
            cuff(header)
        assert unit in caught.value.cause
        assert "--cuff-scale" in caught.value.remedy
        np.testing.assert_array_equal(cuff(header, cuff_scale=2), 2 * CUFF)
    with pytest.raises(KorotkoffError, match="whole numbers"):
        cuff("time_s;pressure_raw", CUFF.round())


@pytest.mark.parametrize(
    ("unit", "pascals"), [("psia", constants.psi), ("kPa abs", 1e3), ("bar(a)", 1e5), ("hPa", 100)]
)
def test_absolute_pressure_is_refused_with_the_offset_that_mends_it(cuff, unit, pascals):
    gauge = np.where(TIME_S < 0.2, 0, CUFF)
    values = (gauge + 742) * MMHG_PA / pascals
    with pytest.raises(KorotkoffError, match=r"absolute pressure.*--cuff-offset -742\.0"):
        cuff(f"time_s;Pressure ({unit})", values)
    np.testing.assert_allclose(cuff(f"time_s;Pressure ({unit})", values, cuff_offset=-742), gauge, atol=0.01)
    assert pressure_unit(unit).is_absolute == (unit != "hPa")


def test_a_refusal_names_a_reversed_sign_or_a_wrong_label(cuff):
    with pytest.raises(KorotkoffError, match=r"reversed, give --cuff-scale -1\."):
        cuff("time_s;cuff", np.where(TIME_S < 0.2, 0, -CUFF))
    with pytest.raises(KorotkoffError, match="kPa is its true unit"):
        cuff("time_s;cuff_kPa")


def test_of_one_pressure_in_two_units_the_finer_is_the_cuff(tmp_path):
    text = "time_s,Pressure (kPa),Pressure (hPa)\n" + lines(",", TIME_S, (HPA / 10).round(0) * 1.0, HPA)
    with pytest.raises(KorotkoffError, match="ambiguous"):  # whole kPa differ too much to be called a copy
        read_recording(saved(tmp_path / "a.csv", text))
    slow = 150 - TIME_S
    text = "time_s,Pressure (kPa),Pressure (mmHg)\n" + lines(",", TIME_S, (slow * 0.1333224).round(1), slow)
    np.testing.assert_allclose(read_recording(saved(tmp_path / "a.csv", text)).cuff.samples, slow)


def test_units_in_binary_formats(tmp_path):
    edfio = pytest.importorskip("edfio")
    edfio.Edf([edfio.EdfSignal(HPA, 25, label="Cuff (mbar)")]).write(tmp_path / "a.edf")
    np.savez(tmp_path / "a.npz", t=TIME_S * 1000, cuff=HPA, cuff_unit="hPa", t_unit="ms")
    np.savez(tmp_path / "b.npz", cuff=HPA, mic_V=SOUND, units="hPa", fs=RATE_HZ)
    savemat(tmp_path / "a.mat", {"cuff": {"data": HPA, "units": "millibar"}, "fs": 25.0})
    savemat(
        tmp_path / "b.mat", {"mic": SOUND, "cuff": HPA, "units": np.array(["V", "hPa"], object), "fs": 25.0}
    )
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_recording(path).cuff.samples, CUFF, atol=0.01, err_msg=path.name)


def test_pressures_in_a_table(tmp_path):
    def sbp(text):
        return read_table(saved(tmp_path / "a.csv", text), required=["sbp"], numeric=["sbp"])["sbp"].tolist()

    for text in ("id,SBP (millibar)\na,160", "id,sbp_hPa\na,160", "id,sbp\n,hPa\na,160", "id,sbp\na,16 kPa"):
        assert sbp(text) == [pytest.approx(120.01, abs=0.005)], text
    assert sbp("id,SBP (left),sbp_count,SBP (% of rest)\na,120,1,9\nb,121 mmHg,1,9") == [120, 121]
    for text in ("id,SBP (counts)\na,160", "id,SBP (psia)\na,17", "id,SBP (hPa)\na,16 kPa", "id,sbp\na,16 V"):
        with pytest.raises(KorotkoffError, match=r"cannot be converted|not a number"):
            sbp(text)
    book = openpyxl.Workbook()
    book.active.append(["id", "sbp"])
    book.active.append(["a", 16])
    book.active["B2"].number_format = '0.0 "kPa"'
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx", numeric=["sbp"])["sbp"][0] == pytest.approx(120.01, abs=0.005)
