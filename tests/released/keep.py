"""Keep a release's surface, and small files that it writes, in a folder named by its version.

    PYTHONPATH=$RELEASE/gadgets:$RELEASE/server:$RELEASE/simulator:$PWD/tests python -m released.keep VERSION

`$RELEASE` is the full path of a checkout of the release. All data are simulated. A kept folder never changes.
"""

import gzip
import re
import shutil
import socket
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from nibabel.processing import resample_to_output, smooth_image

import knav
from released import surface, usage
from support import exchange_bytes

DOCS = Path(knav.__file__).parents[2] / "docs"
MOST_BYTES = 700_000
STUDY = """[motion]

[[roi.regions]]
name = "visual"
center_mm = [0.0, 45.0, 5.0]
radius_mm = 25

[[roi.regions]]
name = "motor"
center_mm = [30.0, 10.0, 45.0]
radii_mm = [30, 22]
angle_deg = 20

[clean]
events = [{ onset = 0.1, duration = 0.1, trial_type = "flash" }]
"""
FILES = {
    "study.toml": STUDY,
    "my.toml": STUDY
    + """
[field]
susceptibility = "chi.nii.gz"
per_region = true

[feedback]
max_step_mm = 3

[[gadgets]]
factory = "peak.py:Peak"
options = { limit = 1e12 }
""",
    "localiser.toml": """[trajectory]
file = "scouted.seq"

[motion]

[anatomy]
image = "T1.nii.gz"

[roi]
start_ms = 30

[[roi.regions]]
name = "motor"
space = "anatomy"
center_mm = [-35, -10, 40]
radius_mm = 25

[clean]
events = [{ onset = 2, duration = 6, trial_type = "tap" }]

[[neurofeedback.signals]]
name = "thermometer"
region = "motor"
range = [0, 2]

[images]
""",
    # With the first navigator discarded, only the file can say where the head was.
    "reference.toml": '[motion]\ndiscard = 1\nreference_file = "live/reference.npz"\n',
}
SEQUENCE = "--repetitions 3 --dummies 0 --spiral-samples 320 --matrix 10"
HEMISPHERES = "--navigator hemispheres --radius-per-m 22 --navigator-samples 320"
SCOUTED = "--repetitions 20 --tr-ms 1000 --dummies 0 --spiral-samples 400 --matrix 12"
SCAN = "--sequence knav.seq --snr 200 --motion random"
STEPS = {
    "from-reference": "replay live/raw.mrd --config reference.toml --out from-reference",
    "from-sequence": "replay bare.mrd --config knav.toml --out from-sequence",
    "from-truth": "simulate --sequence knav.seq --coils 1 --motion truth.tsv --out from-truth/scan.h5",
    "study": "replay live --config study.toml --out study --jobs 1",
    "scheme": "scheme --lines 6 --radii 2 --out scheme/table",
    "odf": "odf dwi.nii.gz --bvals table.bval --bvecs table.bvec --out odf",
    "design": "design --config study.toml --samples 500 --out design",
    "latency": "latency --coils 1 --tr-ms 100 --duration-s 0.3 --out latency",
    "bids": "bids localiser --out bids --subject 01 --task tap",
}
"""By the folder that each writes. They are kept too, so that a later release may change them."""


def public_names():
    """From the table of public names."""
    names = ["knav_server.gadgetron.run"]
    for module, cell in re.findall(r"^\| `(knav[\w.]*)` \|.*\| (.*) \|$", _page("python.md"), re.MULTILINE):
        names += [f"{module}.{name}" for name in re.findall(r"`(\w+)`", cell)]
    return names


def _page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def write_inputs(work):
    for name, text in FILES.items():
        (work / name).write_text(text, encoding="utf-8")
    (example,) = [block for block in _page("python.md").split("```python\n") if "class Peak" in block]
    (work / "peak.py").write_text(example.partition("```")[0], encoding="utf-8")
    affine = np.diag([10.0, 10, 10, 1])
    affine[:3, 3] = -95
    points = np.moveaxis(np.indices((20, 20, 20)), 0, -1) * 10 - 95
    head = np.linalg.norm(points / [70, 90, 80], axis=-1) < 1
    sinus = np.linalg.norm(points - [10, 50, -30], axis=-1) < 20
    nibabel.save(nibabel.Nifti1Image(np.float32(-9) * (head & ~sinus), affine), work / "chi.nii.gz")
    usage.run(work, f"sequence --out knav.seq {SEQUENCE} {HEMISPHERES}")
    usage.run(work, f"sequence --out scouted.seq {SCOUTED}")
    usage.run(work, "simulate --save-subject subject")
    t1 = nibabel.load(work / "subject/T1.nii.gz")
    t1 = resample_to_output(smooth_image(t1, 4), (5, 5, 5), order=1)
    levels = np.uint8(np.rint(t1.get_fdata() * (63 / t1.get_fdata().max())))
    nibabel.save(nibabel.Nifti1Image(levels, t1.affine), work / "T1.nii.gz")
    usage.run(work, "scheme --lines 12 --radii 3 --out table")
    bvals, bvecs = np.loadtxt(work / "table.bval"), np.loadtxt(work / "table.bvec")
    fibre = np.exp(-bvals * (3e-4 + 1.4e-3 * bvecs[0] ** 2)).astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(np.tile(fibre, (2, 2, 2, 1)), affine), work / "dwi.nii.gz")


def scan_live(work):
    """Gives the sections of the surface that a running server shows."""

    def scan(arguments, truth):
        usage.run(work, f"simulate {arguments} --connect 127.0.0.1:{server.port} --truth {truth}")
        return max((work / "knav-results").iterdir())

    with usage.watched_server(work) as server:
        scan(f"{SCAN} --coils 2 --no-pace", "truth.tsv").rename(work / "live")
        messages = server.messages()
        answers = exchange_bytes(server.port, (work / "live/raw.mrd").read_bytes())
        (work / "answers.mrd").write_bytes(answers)
        server.messages()
        diffusion = scan(usage.DIFFUSION_SCAN, "knav-results/other.tsv")
        messages |= server.messages()
        (work / "diffusion").mkdir()
        for name in ("diffusion.tsv", "diffusion.json"):
            (diffusion / name).rename(work / "diffusion" / name)
        linked = re.findall(r'(?:src|href)="([\w.]+)"', server.get("/")[2])
        asked = re.findall(r"ask\([`\"](\w+)", server.get("/page.js")[2])
        routes = usage.routes(server, [f"/{name}" for name in ("", *linked, *asked)])
    messages |= usage.scan_localiser(work)
    for command in usage.AFTER_THE_LOCALISER:
        usage.run(work, command)
    return {"messages": dict(sorted(messages.items())), "routes": routes}


def main():
    kept = Path(__file__).with_name(sys.argv[1])
    if kept.exists():
        raise SystemExit(f"{kept} exists, and a release does not change")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name).resolve()
        write_inputs(work)
        found = usage.static_surface(public_names()) | scan_live(work)
        record_bare(work)
        usage.date_recording(work)
        found["files"] = {}
        for command in STEPS.values():
            usage.run(work, command)
        for folder in ("live", "localiser", *STEPS):
            found["files"] |= usage.files(work, folder)
        (work / "surface.txt").write_text(surface.to_text(found), encoding="utf-8")
        (work / "steps.txt").write_text(surface.to_text({"steps": STEPS}), encoding="utf-8")
        prune(work)
        usage.rename_folder(work, work, usage.FOLDER)
        shutil.copytree(work, kept)
    check(kept)


def record_bare(work):
    """A scan as a converter gives it, which only the sequence explains, with a stimulus program's events."""
    with usage.watched_server(work, "knav.toml", "bare") as server:
        server.send_events()
        more = "--bare --coils 1 --seed 1 --no-pace --truth bare/truth.tsv"
        usage.run(work, f"simulate {SCAN} {more} --connect 127.0.0.1:{server.port}")
    next(work.glob("bare/*/raw.mrd")).rename(work / "bare.mrd")


def prune(work):
    """Pictures, reports and bulk go; the surface has their names."""
    for name in ("knav-results", "bare", "subject", "scratch", "__pycache__"):
        shutil.rmtree(work / name, ignore_errors=True)
    bulk = ("log", "**/*.png", "**/*.html", "**/*.h5", "**/*.npy", "**/*.dvs", "odf/*.gz", "odf/*.txt")
    scouted = ("localiser/raw.mrd", "localiser/scout*.gz")
    for pattern in (*bulk, "from-*/*.npz", "study/*/*.npz", *scouted):
        for path in list(work.glob(pattern)):
            path.unlink()
    sequence = work / "scouted.seq"
    sequence.with_suffix(".seq.gz").write_bytes(gzip.compress(sequence.read_bytes(), mtime=0))
    sequence.unlink()


def check(kept):
    paths = [path for path in kept.rglob("*") if path.is_file()]
    private = (tempfile.gettempdir(), DOCS.parent, Path.home(), socket.gethostname())
    named = re.compile("|".join(rf"(?<!\w){re.escape(str(word))}\b" for word in private).encode())
    for path in paths:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        # Only in runs of text: samples spell any short word by chance.
        if any(map(named.search, re.findall(rb"[ -~]{12,}", content))):
            raise SystemExit(f"do not commit {kept}: {path.name} names this machine")
    if (size := sum(path.stat().st_size for path in paths)) > MOST_BYTES:
        raise SystemExit(f"do not commit {kept}: it has {size} bytes")


if __name__ == "__main__":
    main()
