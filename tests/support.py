"""Objects with closed-form k-space, and an MRD client made of the stock library alone."""

import csv
import io
import logging
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from signal import SIGTERM, getsignal
from signal import signal as signal_handler
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import spherical_jn

from knav import Encoding, Header, Pose, PoseResult, Readout, RoiResult
from knav.geometry import angle_between
from knav.roi import RoiGadget
from knav_server.commands import main
from knav_server.system.notices import as_notice
from knav_sim.mrd import ismrmrd
from knav_sim.trajectories import hemispheres, spiral
from processes import PATIENCE_S, Forked

ROOT = Path(__file__).parents[1]
STILL = Pose()


def pose(degrees=(0, 0, 0), mm=(0, 0, 0)):
    return Pose(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), np.array(mm, float))


OBLIQUE = pose((20, -35, 10), (8, -12, 15))


def miss(found, true):
    """Degrees and mm between two poses."""
    return (
        np.degrees(angle_between(found.rotation, true.rotation)),
        np.linalg.norm(found.translation_mm - true.translation_mm),
    )


def ball(k, centre, radius):
    x = 2 * np.pi * np.linalg.norm(k, axis=1) * radius + 1e-9
    return 4 * np.pi * radius**3 * spherical_jn(1, x) / x * np.exp(-2j * np.pi * k @ centre)


def slab_and_sphere(k):
    """Yen's object; k in cycles/mm."""
    sides = np.array([110.0, 64.0, 30.0])
    slab = np.prod(sides * np.sinc(k * sides), axis=1) * np.exp(-2j * np.pi * k @ [-6, 4, -10])
    return slab + ball(k, np.array([24.0, 17.0, 31.0]), 25)


def blobs(k):
    random = np.random.default_rng(5)
    return sum(ball(k, random.uniform(-50, 50, 3), random.uniform(8, 30)) for _ in range(12))


def signal(shape, k_per_m, head=STILL, frame=STILL):
    """The contract's signal model for one uniform coil, (1, samples)."""
    k = k_per_m @ frame.rotation.T[: k_per_m.shape[1]] / 1000
    ramp = np.exp(-2j * np.pi * k @ (head.translation_mm - frame.translation_mm))
    return (shape(k @ head.rotation) * ramp)[None].astype(np.complex64)


def navigator(head=STILL, frame=OBLIQUE, parts=None, shape=blobs, **fields):
    return [
        Readout(
            role="navigator",
            data=signal(shape, k, head, frame),
            k_per_m=k,
            frame=frame,
            dwell_s=8e-6,
            segment=segment,
            **fields,
        )
        for segment, k in enumerate(parts or hemispheres(30, 700))
    ]


def run(gadget, readouts, **encoding):
    """Every result of a gadget on a stream."""
    results = list(gadget.on_header(Header(encodings=(Encoding(**encoding),))))
    for readout in readouts:
        results += gadget.on_readout(readout)
    return results + list(gadget.on_close())


class Told(RoiGadget):
    """Takes poses from the stream itself."""

    def on_readout(self, item):
        return self.on_result(item) if isinstance(item, PoseResult) else super().on_readout(item)


def told(head, status="ok", time_s=0.0, hz=0.0):
    return PoseResult(scan_counter=0, time_s=time_s, status=status, pose=head, offset_hz=hz)


def answers(results):
    return [result for result in results if isinstance(result, PoseResult | RoiResult)]


def notices(results):
    return " | ".join(result.text for result in results if hasattr(result, "text"))


def texts_into(said):
    """A `notify` that adds each notice's text to a list."""
    return lambda notice: said.append(as_notice(notice).text)


def header_xml(fov=(240, 240, 10), matrix=(24, 24, 1), segments=2, interleaves=1, slices=1):
    def triple(values):
        return "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))

    size = f"<matrixSize>{triple(matrix)}</matrixSize><fieldOfView_mm>{triple(fov)}</fieldOfView_mm>"
    limits = "".join(
        f"<{name}><minimum>0</minimum><maximum>{count - 1}</maximum><center>0</center></{name}>"
        for name, count in (("kspace_encoding_step_1", interleaves), ("slice", slices), ("segment", segments))
    )
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions>'
        "<H1resonanceFrequency_Hz>127000000</H1resonanceFrequency_Hz></experimentalConditions><encoding>"
        f"<encodedSpace>{size}</encodedSpace><reconSpace>{size}</reconSpace>"
        f"<encodingLimits>{limits}</encodingLimits><trajectory>other</trajectory></encoding></ismrmrdHeader>"
    )


def acquisition(data, trajectory=None, frame=None, flags=(), idx=None, **fields):
    trajectory = None if trajectory is None else np.asarray(trajectory, np.float32)
    made = ismrmrd.Acquisition.from_array(np.asarray(data, np.complex64), trajectory, **fields)
    if frame is not None:
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(made, name)[:] = frame.matrix[:3, column].tolist()
    for flag in flags:
        made.set_flag(flag)
    for name, value in (idx or {}).items():
        setattr(made.idx, name, value)
    return made


def scan(heads, frame=OBLIQUE):
    """Two navigator parts and a spiral per head pose, with scan counters from 1 and TR 60 ms."""
    made = []
    for repetition, head in enumerate(heads):
        for segment, k in enumerate([*hemispheres(30, 700), spiral(samples=1200)]):
            flags, segment = ((23,), segment) if k.shape[1] == 3 else ((), 0)
            made.append(
                acquisition(
                    signal(blobs, k, head, frame),
                    k,
                    frame,
                    flags,
                    {"segment": segment, "repetition": repetition},
                    scan_counter=len(made) + 1,
                    acquisition_time_stamp=1000 + 8 * len(made),
                    sample_time_us=8,
                )
            )
    return made


def write_raw(path, xml, acquisitions, group="dataset"):
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(xml)
        for item in acquisitions:
            dataset.append_acquisition(item)
    return path


def message(number, text):
    return number.to_bytes(2, "little") + len(text.encode()).to_bytes(4, "little") + text.encode()


def stream(xml, acquisitions, name="default.xml"):
    """The bytes of a whole scan, with its close."""
    body = b"".join((1008).to_bytes(2, "little") + item.to_bytes() for item in acquisitions)
    return b"\1\0" + name.encode().ljust(1024, b"\0") + message(3, xml) + body + b"\4\0"


def exchange_bytes(port, sent):
    with (
        socket.create_connection(("127.0.0.1", port), PATIENCE_S) as connection,
        connection.makefile("rb") as back,
    ):
        connection.sendall(sent)
        connection.shutdown(socket.SHUT_WR)
        return back.read()


def decoded(raw):
    """The images and texts before the close."""
    return list(ismrmrd.ProtocolDeserializer(io.BytesIO(raw)).deserialize())


def exchange(port, sent):
    return decoded(exchange_bytes(port, sent))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def served(folder, *arguments, **options):
    """`knav serve` as a `Forked` process with these options: gives it and its port. It logs to folder/log."""
    command = ["-m", "knav_server", "serve", "--port", "0", *arguments]
    with (
        (folder / "log").open("w") as log,
        Forked(*command, cwd=folder, stdout=subprocess.PIPE, stderr=log, **options) as server,
    ):
        try:
            listening = server.stdout.readline()
            assert listening.startswith("listening on 127.0.0.1:"), (folder / "log").read_text()
            yield server, int(listening.rpartition(":")[2])
        finally:
            server.terminate()


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        columns = zip(*csv.reader(file, delimiter="\t"), strict=True)
        return {
            name: np.array(cells)
            if name in ("status", "trial_type")
            else np.array([c.replace("n/a", "nan") for c in cells], float)
            for name, *cells in columns
        }


def poses_of(rows, prefix=""):
    shifts, turns = ([rows[f"{prefix}{kind}_{axis}"] for axis in "xyz"] for kind in ("trans", "rot"))
    return [pose(np.degrees(r), t) for r, t in zip(np.transpose(turns), np.transpose(shifts), strict=True)]


def knav(*arguments, cwd=".", **options):
    """Run a command, and give its status and output as `subprocess.run` would.

    It runs in this process, unless it takes over its process, or has options that only `Forked` knows.
    """
    words = [str(word) for word in arguments]
    if not options and words[0] not in ("serve", "latency"):
        return _in_this_process(words, cwd)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with Forked("-m", "knav_server", *words, cwd=cwd, **pipes, **options) as process:
        out, errors = process.stdout.read(), process.stderr.read()
    return subprocess.CompletedProcess(words, process.returncode, out, errors)


def knav_afresh(*arguments, **options):
    """Run a command in a new interpreter, which has imported and cached nothing."""
    command = [sys.executable, "-m", "knav_server", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False, **options)


def _in_this_process(words, folder):
    out, errors, status = io.StringIO(), io.StringIO(), 0
    log = logging.getLogger("knav")
    with ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        stack.callback(signal_handler, SIGTERM, getsignal(SIGTERM))
        stack.enter_context(mock.patch.multiple(log, handlers=[], propagate=log.propagate))
        stack.enter_context(mock.patch.object(sys, "argv", ["knav", *words]))
        stack.enter_context(mock.patch("gc.freeze"))
        try:
            with chdir(folder), redirect_stdout(out), redirect_stderr(errors):
                main()
        except SystemExit as ended:
            status = ended.code or 0
    return subprocess.CompletedProcess(words, status, out.getvalue(), errors.getvalue())


def doc_block(page, marker):
    """The fenced block of a documentation page that holds the marker."""
    blocks = (ROOT / page).read_text(encoding="utf-8").split("```")[1::2]
    (block,) = [block for block in blocks if marker in block]
    return block.partition("\n")[2]
