"""The tables of the configuration."""

from collections.abc import Iterable
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, Field, PositiveFloat, PrivateAttr, model_validator

from knav.arrays import Array
from knav.motion import SteeringSettings
from knav.pulseq.reading import Timeline
from knav.settings import FileName, FileNames, Settings, listed
from knav.stream import Notice
from knav_server.formats.trajectories import load_source
from knav_server.stages.anatomy import AnatomyStage
from knav_server.stages.clean import CleanStage
from knav_server.stages.diffusion import DiffusionStage
from knav_server.stages.field import FieldStage
from knav_server.stages.images import ImagesStage
from knav_server.stages.motion import MotionStage
from knav_server.stages.neurofeedback import NeurofeedbackStage
from knav_server.stages.plugins import PluginStage
from knav_server.stages.roi import RoiStage
from knav_server.stages.scout import ScoutStage
from knav_server.stages.stage import BaseConfig, Stage
from knav_server.stages.volumes import VolumesStage
from knav_server.system.files import cached

Units = Literal["cycles_per_m", "cycles_per_fov", "cycles_per_pixel", "rad_per_m", "rad_per_pixel", "auto"]
EchoField = Literal["user_float[4]", "user_float[5]", "user_float[6]", "user_float[7]"]
ECHO_FIELDS: dict[EchoField, int] = dict(zip(get_args(EchoField), range(4, 8), strict=True))
"""The index of each field that may name a pose. The first four hold a readout's time and shims."""


def _each_once(axes: list[str]) -> list[str]:
    if sorted(axis[-1] for axis in axes) != ["x", "y", "z"]:
        raise ValueError('must name x, y and z once each, as in ["x", "-y", "-z"]')
    return axes


Axes = Annotated[list[Literal["x", "y", "z", "-x", "-y", "-z"]], AfterValidator(_each_once)]


def axes_matrix(axes: Axes) -> Array:
    return np.array([np.eye(3)["xyz".index(axis[-1])] * (-1 if "-" in axis else 1) for axis in axes])


class TrajectorySettings(Settings):
    """The `[trajectory]` table: a file that gives the trajectories which the raw data lack."""

    file: FileNames
    """A Pulseq file, NumPy arrays or an ISMRMRD protocol file; or a list of Pulseq files that are played in
    turn."""
    axes: Axes = Field(default=["x", "y", "z"])
    """The file's axes along read, phase and slice, each with an optional minus sign."""
    delays_us: list[Annotated[float, Field(ge=-100, le=100)]] = Field(
        default=[0.0] * 3, min_length=3, max_length=3
    )
    """The gradient delays along the patient's x, y and z. With a scout, navigators calibrate their own, so
    these serve the imaging readouts."""
    impulse_response: list[FileName] | None = Field(default=None, min_length=3, max_length=3)
    """For a Pulseq file, the gradient impulse response (GIRF) along the patient's x, y and z: three `.mat` or
    `.npz` files with `GIRF_FT` and `freq` (kHz or Hz). `delays_us` is added to it."""
    dwell_us: PositiveFloat | None = None
    """The dwell time; by default the file's, else the stream's."""
    repeat: bool | Annotated[int, Field(ge=1)] | None = None
    """`true`, the default for arrays, starts the file again whenever the stream outlasts it. A number says
    how often the scanner plays it, which a Pulseq file with readouts under `ONCE` = 2 needs."""

    @property
    def files(self) -> list[str]:
        """Several are Pulseq files that the scanner plays in turn."""
        return listed(self.file)

    @property
    def is_pulseq(self) -> bool:
        return all(name.lower().endswith(".seq") for name in self.files)


class InputSettings(Settings):
    """The `[input]` table: the units and conventions of the raw data."""

    trajectory_units: Units = "cycles_per_m"
    """The unit of `traj`. Per FOV it spans ±N/2, and per pixel ±0.5 or ±π, in the readout's encoding space.
    `auto` chooses from the header's FOV and matrix, and refuses the scan unless exactly one unit fits."""
    conjugate: bool = False
    """Whether the samples are conjugated, for a signal with `exp(+2πi k·x)` as in Siemens' own sequences."""
    tick_ms: PositiveFloat = 2.5
    """The unit of `acquisition_time_stamp`, which scales `time_s`."""
    navigator_dwell_us: PositiveFloat | None = None
    """The navigators' dwell time, for a converter that gives them the imaging readouts', as Siemens' does."""
    fov_mm: list[PositiveFloat] | None = Field(default=None, min_length=2, max_length=3)
    """The FOV along read, phase and optionally slice, in place of the header's. KomaMRI's files need it."""
    k_center: Literal["header", "signal"] | None = None
    """Where Cartesian and EPI lines take the centre of k-space from; by default the signal for GE and
    Philips, else the header."""
    ramp_columns: Annotated[int, Field(ge=2, le=4096)] | None = None
    """The matrix along read, without oversampling, that a ramp-sampled EPI line spans; by default the
    header's."""
    multiband: Annotated[int, Field(ge=1, le=16)] | None = None
    """The number of simultaneous slices; by default the header's, else what the data show. 1 takes every
    frame as one slice."""
    image_series: Annotated[int, Field(ge=0)] | None = None
    """The `image_series_index` of the scanner's images to use; by default the first to come."""
    mosaic_position: Literal["first", "middle"] | None = None
    """Whether a mosaic's position is the middle of its first slice, which is the default, or of the stack."""


class FeedbackSettings(SteeringSettings):
    """The `[feedback]` table: how answers go back to the scanner."""

    carrier: Literal["image", "waveform", "fire", "pulserver", "none"] = "image"
    """The type of message in which answers go to the scanner."""
    pass_imaging: bool = False
    """Whether all readouts but the navigators are returned too, for Gadgetron to reconstruct."""
    fire_name: str = Field(default="MyMocoFeedbackFIRE", pattern=r"^[ -~]+$")
    """The name of the `fire` pose message."""
    fire_axes: Axes = Field(default=["x", "y", "z"])
    """The patient axes along which that message's x, y and z point."""
    echo: EchoField | None = None
    """For a scanner that reports the planned geometry, the field with the number of the pose it applied."""

    @model_validator(mode="after")
    def _has_numbers_to_echo(self) -> Self:
        if self.echo and self.carrier == "pulserver":
            raise ValueError(
                "cannot have an echo with the pulserver carrier, whose proxy drops a pose's number"
            )
        return self


class MonitorSettings(Settings):
    """The `[monitor]` table: the thresholds and traces of the dashboard and the report."""

    alarm_mm: PositiveFloat = 1.0
    """The framewise displacement within one second that raises the alarm."""
    displacement_over_s: float = Field(default=0.0, ge=0)
    """The interval for framewise displacement. With 0, its trace is between consecutive navigators, and
    usable minutes take 2 s."""
    goal_minutes: PositiveFloat = 5.0
    """The usable minutes to which the remaining time is predicted."""
    regions: list[str] | None = None
    """The regions to plot, up to 12; by default the first ones."""


class Config(BaseConfig):
    """A field that is a `Stage` puts a gadget into the chain, and they run in this order."""

    version: Literal[1] = 1
    input: InputSettings = InputSettings()
    trajectory: TrajectorySettings | None = None
    motion: MotionStage | None = None
    field: FieldStage | None = None
    anatomy: AnatomyStage | None = None
    roi: RoiStage | None = None
    clean: CleanStage | None = None
    neurofeedback: NeurofeedbackStage | None = None
    diffusion: DiffusionStage | None = None
    gadgets: list[PluginStage] = Field(default_factory=list)
    images: ImagesStage | None = None
    feedback: FeedbackSettings = FeedbackSettings()
    monitor: MonitorSettings = MonitorSettings()
    _notices: tuple[Notice, ...] = PrivateAttr(default=())

    @property
    def notices(self) -> tuple[Notice, ...]:
        """The notices that were given as it and its files were read. Each of its scans keeps them."""
        return self._notices

    def with_notices(self, notices: Iterable[Notice]) -> Self:
        """Return a copy that has these notices too."""
        copy = self.model_copy()
        copy._notices = (*notices, *self._notices)
        return copy

    def stages(self) -> list[Stage]:
        stages = [ScoutStage(), *super().stages()]
        if VolumesStage.is_needed(self):
            stages.insert(1 + bool(self.motion), VolumesStage(series=self.input.image_series))
        return stages

    def timeline(self) -> tuple[Timeline, Array] | None:
        if not (self.trajectory and (timeline := cached(load_source, *self.trajectory.files).timeline)):
            return None
        return timeline, axes_matrix(self.trajectory.axes)

    @property
    def has_poses(self) -> bool:
        """Whether navigators or a file are to give poses."""
        return bool(self.motion or (self.images and self.images.poses_file))
