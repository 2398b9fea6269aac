"""What the tests change in knav to save time or be steady. A new interpreter has none of it."""

import functools
import hashlib
import os
import pickle
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from matplotlib.figure import Figure

from knav import standby
from knav.motion.self_referenced import reference
from knav_server.commands.latency import measuring
from knav_server.formats import pulseq
from knav_server.monitor import remote
from knav_server.pipeline.order import PosesFirst
from knav_server.stages.anatomy import files as anatomy
from knav_server.stages.diffusion import files as diffusion
from knav_server.system import priority
from knav_sim import gradients
from knav_sim.models import compartments
from processes import PATIENCE_S, PICTURES

ADD_IDLE_TIME = PosesFirst.add_idle_time


def take():
    Figure.savefig = _only_for_pictures(Figure.savefig, _leave_empty)
    diffusion.draw = _only_for_pictures(diffusion.draw, lambda path, *_: path.write_bytes(b""))
    # Pure functions, to which many tests give the same navigator, sequence, curve or head.
    reference.expand = _remembered(reference.expand, _of_navigator)
    pulseq.checked_timeline = _remembered(pulseq.checked_timeline)
    anatomy.head_model = _remembered(anatomy.head_model, lambda image: (image.data, image.affine))
    compartments._scalp = _remembered(compartments._scalp)
    traversal = _remembered(_attributes_of(gradients.Traversal.__init__))
    gradients.Traversal.__init__ = lambda self, *given, **more: vars(self).update(traversal(*given, **more))
    # On a busy machine, a test would wait ten times as long for the images and the report.
    priority._NICENESS, remote._REPORT_PATIENCE_S = 0, PATIENCE_S
    measuring.SETTLING_S = 0.0  # no test asserts a time
    standby._DISTURBED_S = 0.0  # polling would take the core from another test
    # On a busy machine any client pauses, and a pose could overtake. The fixture `overtaking` allows that.
    PosesFirst.add_idle_time = lambda *_: None


def _only_for_pictures(draw, skip):
    @functools.wraps(draw)
    def either(*arguments, **options):
        return (draw if PICTURES in os.environ else skip)(*arguments, **options)

    return either


def _leave_empty(figure, path, **options):
    if isinstance(path, str | Path):
        Path(path).write_bytes(b"")


def _remembered(function, inputs=lambda *given, **more: (given, more)):
    """Keep the results in files, which all processes of the run share, under a hash of the inputs."""

    def remembered(*given, **more):
        folder = Path(os.environ["KNAV_TEST_SCANS"])
        key = hashlib.sha256(pickle.dumps(inputs(*given, **more))).hexdigest()
        if (path := folder / f"{function.__name__}-{key}").exists():
            return pickle.loads(path.read_bytes())
        result = function(*given, **more)
        with suppress(OSError):  # Some tests fill the disk.
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                pickle.dump(result, file)
            Path(file.name).replace(path)
        return result

    return remembered


def _of_navigator(navigator, degree, *, may_step=False):
    sampling = navigator.sampling
    return navigator.data, sampling.k_per_mm, sampling.time_s, sampling.second, degree, may_step


def _attributes_of(initialise):
    def attributes(*given, **more):
        initialise(made := SimpleNamespace(), *given, **more)
        return vars(made)

    return attributes
