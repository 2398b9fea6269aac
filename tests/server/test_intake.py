import numpy as np
import pytest

from knav import InputError
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.intake.clock import Clock
from knav_server.intake.readouts import Intake
from knav_sim.trajectories import hemispheres, spiral
from support import OBLIQUE, acquisition, header_xml, texts_into

SPHERE, SPIRAL = hemispheres(40, 300)[0], spiral(240, 24, 300)
FOV, MATRIX = np.array([240.0, 200.0, 160.0]), np.array([24, 20, 16])
FROM_CYCLES_PER_M = {
    "cycles_per_m": np.ones(3),
    "rad_per_m": np.full(3, 2 * np.pi),
    "cycles_per_fov": FOV / 1000,
    "cycles_per_pixel": FOV / 1000 / MATRIX,
    "rad_per_pixel": 2 * np.pi * FOV / 1000 / MATRIX,
}


def take(trajectory, *, xml=None, settings=None, said=None, **fields):
    made = acquisition(np.arange(300)[None] * (1 + 1j), trajectory, **fields)
    header, notify = parse_header(xml or header_xml(FOV, MATRIX)), texts_into([] if said is None else said)
    intake = Intake(header, InputSettings(**settings or {}), {"navigator", "imaging"}, notify)
    return intake.readout(Acquisition(made.getHead(), made.traj, made.data))


@pytest.mark.parametrize("units", FROM_CYCLES_PER_M)
@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize(("k", "flags"), [(SPHERE, [23]), (SPIRAL, [])], ids=["navigator", "spiral"])
def test_every_unit_on_an_anisotropic_grid(units, auto, k, flags):
    said, settings = [], {"trajectory_units": "auto" if auto else units}
    readout = take(k * FROM_CYCLES_PER_M[units][: k.shape[1]], flags=flags, settings=settings, said=said)
    np.testing.assert_allclose(readout.k_per_m, k, atol=1e-4)
    assert [f"chose {units} " in text for text in said] == [True] * auto


@pytest.mark.parametrize(
    ("trajectory", "fields", "said"),
    [
        (SPIRAL / 100, {}, "resolves nothing"),
        (SPHERE / 80, {"flags": [23]}, "radius is 0.5 cycles/m"),
        (SPHERE * 2 * np.pi, {"flags": [28]}, "radius is 251.3 cycles/m"),
        (SPIRAL * np.nan, {}, "NaN"),
        (SPIRAL, {"xml": header_xml((0.24, 0.24, 1))}, "input.fov_mm"),
        (SPIRAL, {"xml": header_xml((0, 0, 0)), "settings": {"trajectory_units": "cycles_per_fov"}}, "lacks"),
        (
            SPIRAL,
            {"xml": header_xml((900, 900, 5), (96, 96, 1)), "settings": {"trajectory_units": "auto"}},
            " or ",
        ),
        (SPIRAL * 40, {"settings": {"trajectory_units": "auto"}}, "no unit fits"),
        (SPIRAL, {"read_dir": (1, 0, 0), "phase_dir": (1, 0, 0)}, "right angles"),
        (SPIRAL, {"position": (np.nan, 0, 0)}, "position"),
        (SPIRAL, {"xml": "<ismrmrdHeader>"}, "not valid XML"),
        (SPIRAL, {"xml": header_xml(("wide", 1, 1))}, "fieldOfView_mm/x"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(trajectory, fields, said):
    with pytest.raises(InputError, match=said):
        take(trajectory, **fields)


def test_a_unit_is_never_assumed_in_silence():
    said = []
    take(SPIRAL * 2 * np.pi, said=said)
    assert "rad_per_m would fit" in said[1]
    assert "is not set" in said[0]
    assert "check the unit" in said[1]


@pytest.mark.parametrize(
    ("trajectory", "flags", "role", "columns"),
    [
        (SPHERE, [23, 28], "navigator", 3),
        (SPHERE, [23, 27], "other", 0),
        (SPHERE, [], "imaging", 0),
        (SPHERE * np.linspace(0, 1, 300)[:, None], [23], "other", 0),
        (SPIRAL[:, :1], [23], "other", 0),
        (None, [19], "noise", 0),
        (None, [], "imaging", 0),
        (SPIRAL, [20], "other", 0),
        (SPIRAL, [20, 21], "imaging", 2),
        (np.column_stack([SPIRAL, np.linspace(0, 1, 300)]), [], "imaging", 2),
    ],
)
def test_roles(trajectory, flags, role, columns):
    readout = take(trajectory, flags=flags, xml=header_xml())
    assert (readout.role, readout.k_per_m.shape) == (role, (300, columns))


def test_discarded_samples_conjugation_and_geometry():
    settings = {"conjugate": True, "navigator_dwell_us": 4.0}
    assert take(SPHERE, flags=[23], sample_time_us=9, settings=settings).dwell_s == 4e-6
    readout = take(SPIRAL, frame=OBLIQUE, discard_pre=7, discard_post=2, settings=settings)
    np.testing.assert_array_equal(readout.data[0], np.arange(7, 298) * (1 - 1j))
    np.testing.assert_allclose(readout.k_patient_per_m, SPIRAL[7:298] @ OBLIQUE.rotation.T[:2], atol=1e-4)
    np.testing.assert_allclose(readout.frame.matrix, OBLIQUE.matrix, atol=1e-6)
    np.testing.assert_array_equal(take(SPIRAL).frame.matrix, np.eye(4))


@pytest.mark.parametrize(
    "stamps", [(5, 29), (2**32 - 4, 20), (34_560_000 - 4, 20)], ids=["plain", "wrap", "midnight"]
)
def test_time_runs_on(stamps):
    clock = Clock(2.5)
    assert [clock.time_s(stamp) for stamp in stamps] == [0, 0.06]


def test_a_scout_is_an_echo_train_flagged_as_calibration_in_a_named_unit():
    train = np.column_stack([np.full(300, 7.0), np.zeros(300), -60 * np.cos(np.linspace(0, 9 * np.pi, 300))])
    scout = take(
        train, flags=[20], user_float=(0.4, 1.0, -2.0, 0, 0, 0, 0, 0), sample_time_us=8, discard_pre=5
    )
    assert (scout.role, scout.shim_ut_per_m) == ("scout", (1, -2, 0))
    assert scout.since_pulse_s == pytest.approx(4.4e-4)
    assert take(train[:, ::-1], flags=[20]).role == take(train, flags=[24]).role == "other"
    for unit in ("auto", "rad_per_m"):
        assert take(train, flags=[20], settings={"trajectory_units": unit}, said=(said := [])).role == "other"
        assert "look like a scout" in said[0]
