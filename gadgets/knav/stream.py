"""What gadgets receive (a header, then readouts) and what they give (results)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.volume import Volume

if TYPE_CHECKING:
    from knav.diffusion.odf import OdfMaps, OdfModel
    from knav.scout.head import ScoutedHead

Role = Literal["scout", "navigator", "imaging", "noise", "other"]
Status = Literal["ok", "reference", "rejected"]
_WARNING = "warning:"


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """One encoding space of the MRD header. What the header leaves out is None."""

    fov_mm: tuple[float, float, float] | None = None
    """The encoded field of view along read, phase and slice, in mm."""
    matrix: tuple[int, int, int] | None = None
    """The encoded matrix along read, phase and slice."""
    recon: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """The field of view in mm and the matrix of the `reconSpace`, with 0 for what it leaves out."""
    interleaves: int | None = None
    """The number of readouts in a frame."""
    segments: int | None = None
    """The number of parts of a navigator."""
    slices: int | None = None
    """The number of slices."""
    first_segment: int = 0
    """The `idx.segment` that is 0 in a `Readout`."""
    partitions: int | None = None
    """The number of `kspace_encoding_step_2` steps."""
    central_partition: int | None = None
    """The step at kz = 0."""
    contrasts: int | None = None
    """The number of contrasts, such as echoes."""
    sets: int | None = None
    """The number of sets."""
    phases: int | None = None
    """The number of cardiac phases."""
    averages: int | None = None
    """The number of averages."""
    user_counters: tuple[int, ...] = ()
    """Which of `idx.user` the header gives more than one value."""
    acceleration: int = 1
    """The parallel imaging factor."""
    multiband: int = 1
    """The number of slices that are excited together, as the header states it."""
    multiband_gap_mm: float = 0.0
    """The distance between such slices, in mm; 0 if it is not stated."""
    caipi: int = 0
    """Their CAIPI shift is the field of view over this number; 0 if it is not stated."""
    has_lines: bool = False
    """Whether its readouts are Cartesian or EPI lines, to which knav has given their trajectory."""


@dataclass(frozen=True, kw_only=True)
class Header:
    """The MRD header of a scan: its encoding spaces, and the XML for everything else."""

    encodings: tuple[Encoding, ...] = ()
    """The encoding spaces, in the header's order."""
    xml: str = ""
    """The whole header."""
    b0_tesla: float | None = None
    """The main field, in T; None if the header does not give it."""
    table_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The `relativeTablePosition`: where the isocentre is in DICOM's patient coordinates, in mm."""
    vendor: str = ""
    """The `systemVendor`."""
    patient_position: str = ""
    """The `patientPosition`, such as `HFS`."""
    tr_s: float | None = None
    """The first `TR` of the `sequenceParameters`, in s; None without one, or with a Pulseq file."""

    def encoding(self, index: int) -> Encoding:
        """The encoding space that a readout names; an empty one if the header lacks it."""
        return self.encodings[index] if index < len(self.encodings) else Encoding()


@dataclass(frozen=True)
class SliceGroup:
    """The slices that one multiband pulse excites."""

    slices: tuple[int, ...]
    """Their `idx.slice`, in ascending order along the slice axis."""
    offsets_mm: tuple[float, ...]
    """How far each lies from the readout's position along that axis, in mm."""
    stack: tuple[int, ...]
    """The `idx.slice` of all slices of the volume, in the same order."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Readout:
    """One acquisition in known units, without its discarded samples. Keep the arrays, but do not write."""

    role: Role
    """What it is for: `scout`, `navigator`, `imaging`, `noise` or `other`."""
    data: Array
    """Complex64, (coils, samples)."""
    k_per_m: Array
    """Cycles/m along the read, phase and slice axes, (samples, 0, 2 or 3)."""
    frame: Pose = field(default_factory=Pose)
    """Read, phase and slice coordinates to patient coordinates. It may hold a reflection."""
    dwell_s: float = 0.0
    """The time between samples, in s; 0 if it is not known."""
    scan_counter: int = 0
    """The acquisition's `scan_counter`."""
    time_s: float = 0.0
    """The time stamp, in s from the first navigator or imaging readout."""
    stamp_s: float = 0.0
    """The time stamp as it came, in s. Siemens' count from midnight."""
    encoding: int = 0
    """The index of its encoding space in the `Header`."""
    repetition: int = 0
    """The `idx.repetition` counter."""
    slice: int = 0
    """The `idx.slice` counter."""
    segment: int = 0
    """Which part of a navigator or an interleaf it is, from 0."""
    interleaf: int = 0
    """Which readout of a frame it is: `idx.kspace_encode_step_1`."""
    contrast: int = 0
    """The `idx.contrast` counter."""
    partition: int = 0
    """Which plane of a 3-D stack it is: `idx.kspace_encode_step_2`, else numbered by its kz."""
    set: int = 0
    """The `idx.set` counter."""
    phase: int = 0
    """The `idx.phase` counter."""
    average: int = 0
    """The `idx.average` counter."""
    user: tuple[int, ...] = ()
    """The values of those `idx.user` counters that `Encoding.user_counters` names."""
    flags: int = 0
    """The ISMRMRD acquisition flags, as bits; see `has_flag`."""
    since_pulse_s: float = 0.0
    """The time from the excitation's centre to the first sample, in s. A scouted scan needs it."""
    shim_ut_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The linear field terms that the scanner says it subtracts, in µT/m along the patient's axes."""
    receiver_fault: bool = False
    """Whether a coil has failed, the coil count has changed or the receiver clipped."""
    group: SliceGroup | None = None
    """Internal: the slices that it holds, if it ends a multiband frame. Earlier lines may have it too."""

    def but(self, **changes: object) -> "Readout":
        """A copy with some fields changed. It is several times faster than `dataclasses.replace`."""
        copy = object.__new__(Readout)
        vars(copy).update(vars(self), **changes)
        return copy

    def has_flag(self, number: int) -> bool:
        """Whether an ISMRMRD acquisition flag (counted from 1) is set."""
        return bool(self.flags >> (number - 1) & 1)

    @property
    def times_s(self) -> Array:
        """Internal: each sample's time from the excitation, in s."""
        return self.since_pulse_s + self.dwell_s * np.arange(len(self.k_per_m))

    @property
    def k_patient_per_m(self) -> Array:
        """The trajectory in patient coordinates, cycles/m, (samples, 3)."""
        return np.asarray(self.k_per_m @ self.frame.rotation.T[: self.k_per_m.shape[1]])


@dataclass(frozen=True, eq=False)
class ImageMotion:
    """How the head lay while an image that knav has reconstructed was acquired."""

    head: Pose
    residual: Pose
    """What the scanner did not follow: from the image's coordinates to those in which it was played."""
    is_taken_out: bool
    """Whether the image has been realigned by it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Image:
    """One MRD image: a slice or a slab."""

    data: Array
    """Float32 magnitudes, (read, phase, slice)."""
    frame: Pose
    """Read, phase and slice coordinates, from the middle of the image, to patient coordinates."""
    fov_mm: tuple[float, float, float]
    """The field of view along read, phase and slice, in mm."""
    time_s: float | None = None
    """The time stamp in s, on the clock of the readouts; None without one."""
    index: int = 0
    """The `image_index`."""
    series: int = 0
    """The `image_series_index`."""
    slice: int = 0
    """The `slice` counter."""
    counters: Mapping[str, int] = field(default_factory=dict)
    """The counters `average`, `contrast`, `phase`, `repetition`, `set`, and `user_0` to `user_7`."""
    motion: ImageMotion | None = None
    """Internal: only knav's own reconstructions have it. Their `frame` is the planned one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShotResult:
    """How much motion has harmed a shot: the imaging readouts between two navigators of a longer frame."""

    scan_counter: int
    """The scan counter of its last readout."""
    time_s: float
    """The time of its last readout, in s."""
    first_scan_counter: int
    """The scan counter of its first readout."""
    counters: Mapping[str, tuple[int, int]]
    """The least and the greatest `repetition`, `slice`, `line` and `partition` among its readouts."""
    motion_mm: float
    """How far the head's surface moved across it, beyond what the scanner followed."""
    motion_voxels: float
    """The same in voxels."""
    near_rejected: bool
    """Whether the navigator before or after it was rejected."""
    k_distance: float
    """How near it comes to the centre of k-space, from 0 there to 1 at the edge; 0 if that is not known."""
    score: float
    """The motion in voxels, at least 1 beside a rejected navigator, weighted for its place in k-space."""
    reacquire: bool
    """Whether it is worth taking again."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PoseResult:
    """The answer to one navigator. A rejected one holds the last good pose."""

    scan_counter: int
    """The scan counter of the last readout used."""
    time_s: float
    """The time of the last readout used, in s."""
    status: Status
    """The status is `ok`, `reference` (the navigator went into the reference) or `rejected`."""
    pose: Pose
    """The measured head pose, relative to the reference."""
    offset_hz: float = 0.0
    """The change of frequency from the reference, in Hz, as in `exp(+2πi f·time)`."""
    quality: float = 1.0
    """The share of the signal that the pose explains; 0 for a rejected navigator."""
    uncertainty_deg: float = 0.0
    """An estimate of the rotation's RMS error, in degrees."""
    uncertainty_mm: float = 0.0
    """An estimate of the translation's RMS error, in mm."""
    sent: Pose | None = None
    """The pose for the scanner to play, after smoothing, prediction and limits; None stands for `pose`."""
    limited: bool = False
    """Whether a limit held `sent` back."""
    field_ut_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The change of the linear field terms, in µT/m: measured with a scout, else predicted, else 0."""
    field_is_measured: bool = False
    """Whether `field_ut_per_m` was measured."""
    worst_shot: ShotResult | None = None
    """Of the shots scored before this navigator, the worst that is still worth taking again."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoutResult:
    """The scout's volumes. They come again, moved, if the head is elsewhere in its reference pose."""

    density: Volume
    """Magnitudes without the coils' shading, in arbitrary units."""
    frequency_hz: Volume
    """The field map: water's frequency in Hz, as in `exp(+2πi f·time)`; NaN where there is none."""
    head: "ScoutedHead"
    """Internal: what the tracker's model is made from."""


@dataclass(frozen=True, eq=False, kw_only=True)
class AnatomyResult:
    """Where the subject's anatomical image lies. It comes again if the reference pose is not the scout's."""

    image: Volume
    """The image in patient coordinates, with the head in its reference pose."""
    to_scanner: Array
    """4 × 4: from the LPS coordinates of the image's file to those."""
    match: float
    """The partial correlation of the scan's detail with the image's, from 0 to 1."""
    is_doubtful: bool
    """Whether it matches no better than another person's might."""
    aligned_to: str
    """What the image was aligned to: `the scout` or `the first images`."""
    regions: Mapping[str, Volume] = field(default_factory=dict)
    """The first few, as masks."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldResult:
    """The field change that a pose is predicted to bring. `PoseResult.offset_hz` is the measured one."""

    scan_counter: int
    """The scan counter of the pose."""
    time_s: float
    """The time of the pose, in s."""
    terms: Mapping[str, float]
    """The frequency and shim terms over the mask; each name ends in its unit."""
    regions: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """The same over each region."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RoiResult:
    """The answer to one frame: a value per region, NaN where the frame cannot give one."""

    scan_counter: int
    """The scan counter of the last readout used."""
    time_s: float
    """The time of the last readout used, in s."""
    values: Mapping[str, float]
    """The magnitude of each region's coil-combined signal, in the units of the data."""
    repetition: int = 0
    """The frame's `idx.repetition`."""
    slice: int = 0
    """The frame's `idx.slice`."""
    contrast: int = 0
    """The frame's `idx.contrast`."""
    set: int = 0
    """The frame's `idx.set`."""
    phase: int = 0
    """The frame's `idx.phase`."""
    average: int = 0
    """The frame's `idx.average`."""
    through_plane_mm: Mapping[str, float] = field(default_factory=dict)
    """How far the centre of each region on this slice has moved along the slice's normal, in mm."""
    through_plane: tuple[str, ...] = ()
    """The regions of which some pixel is further out than `roi.max_through_plane_mm`."""
    near_rejected: bool = False
    """Whether a navigator was rejected just before, so that the pose may be stale."""
    receiver_fault: bool = False
    """Whether a coil had failed, the coil count had changed or the receiver clipped: the values are off."""
    is_summed: bool = False
    """Whether each value is a region's sum over all its slices, which only the last of them gives."""
    navigator: PoseResult | None = None
    """The latest before the frame's answer."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CleanResult:
    """A frame's cleaned signal, in percent of each region's baseline; NaN where there is none."""

    frame: RoiResult
    """The raw result that was cleaned."""
    percent: Mapping[str, float]
    """Each region's percent signal change on this slice."""
    percent_all_slices: Mapping[str, float]
    """Each whole region's percent change: the latest of every slice, weighted by their baselines."""
    spikes: tuple[str, ...] = ()
    """The regions whose value was a spike, and whose percent repeats the one before."""
    baselines: Mapping[str, float] = field(default_factory=dict)
    """Each whole region's baseline, of which `percent_all_slices` is a percentage, in the data's units."""


@dataclass(frozen=True, kw_only=True)
class Stimulus:
    """An event that the stimulus program sent during the scan. It may come before or after its onset."""

    time_s: float
    """The onset, in s, on the clock of the readouts. `clean.start_s` is not added to it."""
    duration_s: float = 0.0
    """The duration in s, which is 0 for an impulse."""
    trial_type: str = "task"
    """The condition, which may be one of `clean.rest`."""
    modulation: float = 1.0
    """The response's amplitude, relative to the others of its trial type."""


@dataclass(frozen=True, kw_only=True)
class Trigger:
    """A moment that the stimulus program marked, such as a pulse from the scanner. No model takes it."""

    time_s: float
    """The moment, in s on the clock of the readouts."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffusionResult:
    """The maps of the diffusion volumes so far, on the planned grid with the head in its reference pose."""

    volumes: int
    """The number of the table's rows that have gone into the maps."""
    gfa: Array
    """Generalised fractional anisotropy, (read, phase, slice)."""
    colour: Array
    """(read, phase, slice, 3): GFA times the size of the main direction along the patient's x, y and z."""
    frame: Pose
    """The planned volume's read, phase and slice coordinates, from its middle, to the patient's."""
    affine: Array
    """4 × 4: from voxel indices to patient coordinates (LPS, mm)."""
    bvec_axes: Array
    """3 × 3: from the axes of the b-vectors to the patient's."""
    whole: "tuple[OdfModel, Array, OdfMaps] | None" = None
    """The last result of a scan also has the model, the realigned volumes, and all their maps."""
    baseline: Array | None = None
    """The volume with the lowest b-value so far, which tells tissue from air, (read, phase, slice)."""
    is_reconstructed: bool = False
    """Whether the volumes are knav's own reconstructions, and so came with their poses."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """Numbers from a gadget of your own: a row of `TOPIC.tsv` and a ZeroMQ message under `topic`."""

    topic: str
    """Lower-case letters, digits and `_`; not `motion`, nor beginning with `pose`, `roi` or `status`."""
    scan_counter: int
    """The scan counter of the readout that the numbers are from."""
    time_s: float
    """The time of that readout, in s."""
    values: Mapping[str, float]
    """The numbers by column name. The records of one topic must keep the same names."""

    def __post_init__(self) -> None:
        # ZeroMQ matches topics by prefix, so "pose2" would reach the subscribers of "pose".
        if not re.fullmatch(r"(?!pose|roi|status|motion$)[a-z][a-z0-9_]*", self.topic):
            raise InputError(
                f"a gadget's topic {self.topic!r} must be lower-case letters, digits and _, "
                "must not be 'motion' and must not begin with 'pose', 'roi' or 'status'"
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedReference:
    """All that a later scan needs to give poses relative to this scan's reference."""

    data: Array
    """The reference navigator's samples: complex64, (coils, samples)."""
    k_per_mm: Array
    """The navigator's trajectory in cycles/mm, in the axes of `frame`, (samples, 3)."""
    sample_time_s: Array
    """The time of each sample, in s, (samples,)."""
    frame: Pose
    """The transform from the navigator's read, phase and slice coordinates to the patient's."""
    whitening: Array
    """The noise prewhitening matrix, (coils, coils)."""


@dataclass(frozen=True)
class Notice:
    """Something the operator should know. It is logged, published and kept, never sent to the scanner.

    knav's own code knows an event by a subclass, and never by the words.
    """

    text: str
    """What happened and, where possible, what to do about it."""
    is_routine: bool = field(default=False, kw_only=True)
    """Whether it only describes a sound scan, and asks for nothing. Then only `--verbose` logs it."""

    @classmethod
    def warning(cls, text: str) -> Self:
        """Make a notice that `is_warning`."""
        return cls(f"{_WARNING} {text}")

    @property
    def is_warning(self) -> bool:
        """Whether results are probably wrong or missing, which raises the monitor's alarm.

        A subclass may always be one. Any other notice is one if its text begins with `warning:`.
        """
        return self.text.startswith(_WARNING)


@dataclass(frozen=True)
class EndedEarly(Notice):
    """The stream ended before its sequence, or its table of diffusion volumes, did."""


class Internal:
    """A result for knav's own later gadgets or the monitor. No outlet or plug-in gets it."""


@dataclass(frozen=True, eq=False)
class Waveform(Internal):
    """Samples of a physiological recording."""

    kind: Literal["pulse", "ecg", "breathing", "frequency"]
    time_s: float
    """The time of the first sample, in s on the clock of the readouts."""
    step_s: float
    values: Array


@dataclass(frozen=True, eq=False)
class Planned(Internal):
    """The readouts of the first repetition's frames and navigator as they will come, without data."""

    frames: tuple[tuple[Readout, ...], ...]
    navigator: tuple[Readout, ...] = ()


@dataclass(frozen=True, eq=False)
class GradientDelays(Internal):
    """The gradient delays that a navigator shows, beyond those that the trajectories already have."""

    seconds: Array
    """Along the patient's x, y and z."""

    def in_plane_s(self, frame: Pose) -> float:
        """The mean over a readout's read and phase axes, along which its gradients are strongest."""
        return float(np.mean(self.seconds @ frame.rotation[:, :2] ** 2))


Result = (
    PoseResult
    | ShotResult
    | ScoutResult
    | AnatomyResult
    | FieldResult
    | RoiResult
    | CleanResult
    | Stimulus
    | Trigger
    | DiffusionResult
    | Record
    | Notice
    | SavedReference
    | Image
    | Internal
)
"""Anything that a gadget may give."""
