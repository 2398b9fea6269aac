"""A lab's spirals with no labels: inward, in and out, in several echoes, and rotated by the golden angle."""

import warnings

import nibabel
import numpy as np
import pypulseq as pp
import pytest

from knav.roi.pswf.solver import PswfSolver
from knav_server.config import parse_config
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.pipeline.scan import Scan
from lab_sequences import excite, sequence_of, spiral, spot, wait, write
from support import STILL, acquisition, answers, header_xml
from trials import Collect

HZ = 90.0


def inward(**options):
    """The spiral-out backward in time, from the opposite side."""
    (*gradients, window), rewinders = spiral(**options)
    backward = [
        pp.make_arbitrary_grad(g.channel, g.waveform[::-1], first=0, last=0, max_grad=1e9, max_slew=1e14)
        for g in gradients
    ]
    return [rewinders, [*backward, window]]


def scanned(folder, blocks, hz):
    """The answers for a blob at this frequency, which a field map gives."""
    path = write(folder, blocks)
    with warnings.catch_warnings(action="ignore"):
        k, _, pulses_s, _, times_s = sequence_of(blocks).calculate_kspace()
    since_s = times_s - np.array(pulses_s)[np.searchsorted(pulses_s, times_s) - 1]
    affine = np.diag([100.0, 100, 100, 1]) + np.pad(np.full((3, 1), -200.0), ((0, 1), (3, 0)))
    nibabel.save(nibabel.Nifti1Image(np.full((5, 5, 5), hz, np.float32), affine), folder / f"{hz}.nii")
    toml = f'[trajectory]\nfile = "{path.name}"\n[roi]\nmatrix = 24\nfield_map = "{hz}.nii"\n'
    config = parse_config(
        toml + '[[roi.regions]]\nname = "a"\ncenter_mm = [40, 20, 0]\nradius_mm = 30', folder
    )
    scan = Scan(
        config, parse_header(header_xml((240, 240, 5), (12, 12, 1), segments=1)), [outlet := Collect()]
    )
    signal = spot(k.T) * np.exp(2j * np.pi * hz * since_s)
    for number, data in enumerate(np.split(signal, len(times_s) // 480, axis=1), 1):
        item = acquisition(data, frame=STILL, scan_counter=number)
        scan.feed(Acquisition(item.getHead(), item.traj, item.data))
    scan.finish()
    return answers(outlet.results)


TRAINS = {
    "in": (inward(), 1),
    "in and out, with a pause": (inward() + wait(seconds=0.003) + spiral(), 1),
    "three echoes": (spiral() * 3, 3),
    "two echoes, each in and out": ((inward() + spiral()) * 2, 2),
}


@pytest.mark.parametrize("name", TRAINS)
def test_each_echo_is_a_frame_that_the_field_map_corrects(tmp_path, name):
    train, echoes = TRAINS[name]
    blocks = (excite() + wait(seconds=0.004) + train + wait()) * 2
    ideal, found = (scanned(tmp_path, blocks, hz) for hz in (0.001, HZ))
    assert [(a.repetition, a.contrast) for a in found] == [(r, e) for r in (0, 1) for e in range(echoes)]
    np.testing.assert_allclose([a.values["a"] for a in found], ideal[0].values["a"], rtol=0.01)


@pytest.mark.parametrize("echoes", [1, 2])
def test_golden_angles_are_frames_of_one_design(tmp_path, monkeypatch, echoes):
    made, real = [], PswfSolver.__init__
    monkeypatch.setattr(PswfSolver, "__init__", lambda *given: made.append(real(*given)))
    blocks = [b for n in range(7) for b in excite() + spiral(turn_deg=137.508 * n) * echoes + wait()]
    found = scanned(tmp_path, blocks, HZ)
    assert [(a.repetition, a.contrast) for a in found] == [(r, e) for r in range(7) for e in range(echoes)]
    np.testing.assert_allclose([a.values["a"] for a in found], found[0].values["a"], rtol=0.01)
    assert len(made) <= echoes


@pytest.mark.parametrize(
    ("angles", "fov_m", "per_frame"),
    [
        ([0, 180, 90, 270], 0.24, 4),
        ([137.508 * n + arm for n in range(3) for arm in (0, 180)], 0.48, 2),
        ([137.508 * n for n in range(6)], 0.48, 6),
    ],
)
def test_interleaves_stay_together_while_they_are_even_or_needed(tmp_path, angles, fov_m, per_frame):
    blocks = [block for angle in angles for block in excite() + spiral(turn_deg=angle)]
    events = read_sequence(write(tmp_path, blocks, FOV=[fov_m, fov_m, 0.005])).events
    assert [(e.repetition, e.interleaf) for e in events] == [divmod(n, per_frame) for n in range(len(angles))]
