"""Raw data of a 3-D Cartesian scan in which a real head moves under fixed coils, without the Bloch equations.

A shot is one plane of k-space, at one pose. The head's spectrum is read by FINUFFT on the turned planes about
it. Each coil is a Fourier series along phase, so multiplying by it is a sum over those planes, and exact.
"""

from dataclasses import dataclass
from pathlib import Path

import finufft
import h5py
import numpy as np
import scipy.fft
from scipy.signal import resample
from scipy.spatial.transform import Rotation

from knav_sim.coils import TISSUE_WAVE_NUMBER_PER_M, CoilArray
from knav_sim.mrd import ismrmrd

ORDER = 12
"""The highest harmonic of a coil along phase."""
CALIBRATION_LINES, SNR, SHOT_S = 24, 100.0, 2.0
"""The SNR is that of the brain's mean, fully sampled."""
COLUMNS = "trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"
_SHOTS_AT_ONCE = 12


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, int, int] = (192, 240, 176)
    coils: int = 16
    voxel_mm: int = 1

    @property
    def fov_mm(self) -> np.ndarray:
        return np.multiply(self.shape, self.voxel_mm)

    @property
    def lines(self) -> np.ndarray:
        """Every second, and the calibration lines, counted from k = 0."""
        every = np.arange(self.shape[1]) - self.shape[1] // 2
        return every[(every % 2 == 0) | self.calibrates(every)]

    def calibrates(self, lines: np.ndarray) -> np.ndarray:
        return (lines >= -CALIBRATION_LINES // 2) & (lines < CALIBRATION_LINES // 2)

    def axis_mm(self, axis: int) -> np.ndarray:
        return self.voxel_mm * (np.arange(self.shape[axis]) - self.shape[axis] // 2)


def head_on_grid(data: np.ndarray, layout: Layout) -> np.ndarray:
    """From voxels of 1 mm in RAS to LPS, with a smooth phase. The head ends within the field of view."""
    head, depth = np.zeros(layout.fov_mm, np.float32), min(data.shape[2], layout.fov_mm[2] - 8)
    x, y = ((size - own) // 2 for size, own in zip(layout.fov_mm[:2], data.shape, strict=False))
    head[x : x + data.shape[0], y : y + data.shape[1], 4 : 4 + depth] = data[::-1, ::-1, -depth:]
    for axis, size in enumerate(layout.shape if layout.voxel_mm > 1 else ()):
        head = resample(head, size, axis=axis)
    x, y, z = np.ix_(*(layout.axis_mm(axis) / 100 for axis in range(3)))
    return (head * np.exp(1j * (0.5 * x + 0.8 * y * z - 0.6 * z**2))).astype(np.complex64)


def coil_series(layout: Layout) -> np.ndarray:
    """The coils' harmonics along phase, (read, slice, harmonic, coil), fitted where a head can be."""
    y_mm = np.linspace(-112, 112, 57)
    waves = np.exp(2j * np.pi * np.outer(y_mm, np.arange(-ORDER, ORDER + 1)) / layout.fov_mm[1])
    fit = np.linalg.solve(waves.conj().T @ waves + 1e-2 * np.eye(2 * ORDER + 1), waves.conj().T)
    array, rows = CoilArray(layout.coils, wave_number_per_m=TISSUE_WAVE_NUMBER_PER_M), []
    for x_mm in layout.axis_mm(0):
        points = np.stack(np.broadcast_arrays(x_mm, y_mm, layout.axis_mm(2)[:, None]), axis=-1)
        maps = array.sensitivities(points.reshape(-1, 3)).T.reshape(*points.shape[:2], -1)
        rows.append((fit @ maps).astype(np.complex64))
    return np.array(rows)


def truth(head: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The still head's magnitude, with the shading of the coils' root sum of squares."""
    size = head.shape[1]
    waves = np.exp(2j * np.pi * np.outer(np.arange(size) - size // 2, np.arange(-ORDER, ORDER + 1)) / size)
    return np.abs(head) * np.array([np.linalg.norm(waves.astype("c8") @ row, axis=-1).T for row in series])


def signal(head: np.ndarray, series: np.ndarray, layout: Layout, poses: np.ndarray) -> np.ndarray:
    """The samples without noise, (shot, partition, coil, read), for a pose in each shot."""
    plan = finufft.Plan(2, head.shape, eps=1e-4, isign=-1, dtype="complex64", upsampfac=1.25, nthreads=1)
    kx, kz = (scipy.fft.fftfreq(layout.shape[axis]).astype("f4") for axis in (0, 2))
    shifted = scipy.fft.ifftshift(series, (0, 1))
    out = np.empty((len(poses), len(kz), layout.coils, len(kx)), np.complex64)
    for first in range(0, len(poses), _SHOTS_AT_ONCE):
        shots = range(first, min(first + _SHOTS_AT_ONCE, len(poses)))
        ky = ((layout.lines[shots, None] - np.arange(-ORDER, ORDER + 1)) / layout.shape[1]).astype("f4")
        k = np.stack(np.broadcast_arrays(kx[:, None, None], ky[:, None, None], kz[:, None]), axis=-1)
        k, moves = k.reshape(len(shots), -1, 3), poses[shots].astype("f4")
        turned, cycles = k @ moves[:, :3, :3], (k @ moves[:, :3, 3:])[..., 0] / layout.voxel_mm
        plan.setpts(*np.ascontiguousarray(2 * np.pi * turned.reshape(-1, 3).T))
        spectra = plan.execute(head).reshape(cycles.shape) * np.exp(-2j * np.pi * cycles).astype("c8")
        spectra *= np.abs(turned).max(axis=-1) <= 0.5
        for shot, spectrum in zip(shots, spectra.reshape(len(shots), len(kx), len(kz), 1, -1), strict=True):
            weighted = (scipy.fft.ifft2(spectrum, axes=(0, 1)) @ shifted)[:, :, 0]
            out[shot] = scipy.fft.fftshift(scipy.fft.fft2(weighted, axes=(0, 1)), (0, 1)).transpose(1, 2, 0)
    return out


def add_noise(samples: np.ndarray, image: np.ndarray, seed: int) -> None:
    deviation = image[image > 0.1 * image.max()].mean() / SNR * np.sqrt(image.size / 2)
    random = np.random.default_rng(seed)
    for shot in samples:
        shot += np.float32(deviation) * random.standard_normal((*shot.shape, 2), "f4").view("c8")[..., 0]


def write_raw(path: Path, samples: np.ndarray, layout: Layout) -> None:
    """As a converter would: Cartesian lines with counters and flags, and no trajectory."""
    _, partitions, coils, count = samples.shape
    with ismrmrd.Dataset(str(path), "dataset") as dataset:
        dataset.write_xml_header(_header(layout))
    with h5py.File(path, "r+") as file:
        size = len(samples) * partitions
        table = file["dataset"].create_dataset("data", (size,), ismrmrd.hdf5.acquisition_dtype)
        for shot, (line, data) in enumerate(zip(layout.lines, samples, strict=True)):
            rows, steps = np.zeros(partitions, table.dtype), np.arange(partitions)
            head = rows["head"]
            head["version"], head["number_of_samples"], head["center_sample"] = 1, count, count // 2
            head["active_channels"] = head["available_channels"] = coils
            head["scan_counter"], head["sample_time_us"] = 1 + shot * partitions + steps, 20
            head["acquisition_time_stamp"] = 4000 + 400 * SHOT_S * shot + 3 * steps
            head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
            head["flags"] = layout.calibrates(line) << (19 if line % 2 else 20)
            head["idx"]["kspace_encode_step_1"] = line + layout.shape[1] // 2
            head["idx"]["kspace_encode_step_2"] = steps
            for row, values in zip(rows, data, strict=True):
                row["traj"], row["data"] = np.empty(0, "f4"), values.view("f4").ravel()
            table[shot * partitions : (shot + 1) * partitions] = rows


def write_poses(path: Path, poses: np.ndarray, layout: Layout) -> None:
    counters = 1 + layout.shape[2] * np.arange(len(poses))
    rows = np.column_stack([counters, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_rotvec()])
    np.savetxt(path, rows, "%.9g", "\t", header="\t".join(["scan_counter", *COLUMNS]), comments="")


def _header(layout: Layout) -> str:
    def element(name: str, content: object) -> str:
        if isinstance(content, dict):
            content = "".join(element(*item) for item in content.items())
        return f"<{name}>{content}</{name}>"

    sizes = dict(zip("xyz", layout.shape, strict=True))
    space = {"matrixSize": sizes, "fieldOfView_mm": dict(zip("xyz", layout.fov_mm, strict=True))}
    steps = [f"kspace_encoding_step_{axis}" for axis in (1, 2)]
    limits = [{"minimum": 0, "maximum": size - 1, "center": size // 2} for size in layout.shape[1:]]
    encoding = {
        "encodedSpace": space,
        "reconSpace": space,
        "encodingLimits": dict(zip(steps, limits, strict=True)),
        "trajectory": "cartesian",
        "parallelImaging": {
            "accelerationFactor": dict(zip(steps, (2, 1), strict=True)),
            "calibrationMode": "embedded",
        },
    }
    body = element("experimentalConditions", {"H1resonanceFrequency_Hz": 123200000}) + element(
        "encoding", encoding
    )
    return f'<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{body}</ismrmrdHeader>'
