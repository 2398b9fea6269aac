"""Files as converters write them: each gives a clean file's result, or a message with cause and cure."""

import hashlib

import finufft
import h5py
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg

from knav import InputError
from knav_server.commands.inspect import describe
from knav_server.config import load_config, parse_config
from knav_server.formats.mrd import writing
from knav_server.formats.raw import open_raw
from knav_server.sources.replay import replay
from knav_sim.mrd import ismrmrd
from support import OBLIQUE, STILL, acquisition, header_xml, knav, pose, scan, stream, table, write_raw

HEADS = [STILL, pose((2, 1, -1), (1, 0, 2))]
XML = header_xml()


def results(folder, raw, config="demo", group=None):
    replay(raw, load_config(config), folder / "out", group)
    return [table(folder / "out" / name) for name in ("motion.tsv", "roi.tsv")]


def assert_same(found, clean):
    for ours, theirs in zip(found, clean, strict=True):
        for name in theirs.keys() - {"scan_counter"}:
            np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return results(folder, write_raw(folder / "raw.h5", XML, scan(HEADS)))


def remade(item, data=None, trajectory=None, **fields):
    head = item.getHead()
    data, trajectory = (
        (item.data if data is None else data),
        (item.traj if trajectory is None else trajectory),
    )
    for name, value in {
        "number_of_samples": data.shape[1],
        "trajectory_dimensions": trajectory.shape[1],
        **fields,
    }.items():
        setattr(head, name, value)
    made = ismrmrd.Acquisition(head)
    made.data[:], made.traj[:] = data, trajectory
    return made


def padded(items):
    return XML, [
        remade(
            i,
            np.pad(i.data, ((0, 0), (3, 2)), constant_values=9e9),
            np.pad(i.traj, ((3, 2), (0, 0))),
            discard_pre=3,
            discard_post=2,
        )
        for i in items
    ]


def with_density(items):
    return XML, [remade(i, None, np.c_[i.traj, np.linspace(0, 1, len(i.traj))]) for i in items]


def as_siemens(items):
    for item in items:
        item.set_flag(28 if item.is_flag_set(23) else 25)
    return XML, items


def wrapping(items):
    for item in items:
        item.idx.repetition = (item.idx.repetition - 1) % 2**16
        item.scan_counter = (item.scan_counter - 3) % 2**32
        item.acquisition_time_stamp = (item.acquisition_time_stamp - 1020) % 2**32
    return XML, items


def counted_from_one(items):
    for item in items:
        item.idx.segment += 1
        item.idx.kspace_encode_step_1 = item.idx.repetition = item.idx.repetition + 7
    return XML.replace(
        "<segment><minimum>0</minimum><maximum>1", "<segment><minimum>1</minimum><maximum>2"
    ), items


def with_body_coil(items):
    others = [acquisition(np.ones((2, 64)), None, OBLIQUE, [flag], sample_time_us=5) for flag in (19, 29, 20)]
    return XML, others + items


def untidy_header(items):
    extra = "<novel>R&D \x01</novel>"
    extra += "<userParameters><userParameterLong><name>n</name></userParameterLong></userParameters>"
    xml = XML.replace("<encoding>", extra + "<encoding>").replace("<x>24<", "<x> 24.0 <")
    return xml.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', "") + "\n", items


@pytest.mark.parametrize(
    "quirk", [padded, with_density, as_siemens, wrapping, counted_from_one, with_body_coil, untidy_header]
)
def test_a_quirk_changes_nothing(tmp_path, clean, quirk):
    assert_same(results(tmp_path, write_raw(tmp_path / "raw.h5", *quirk(scan(HEADS)))), clean)


def test_records_are_read_by_field_name_and_the_file_is_untouched(tmp_path, clean):
    raw = write_raw(tmp_path / "raw.h5", XML, scan(HEADS))
    with h5py.File(raw, "r+") as file:
        old = file["dataset/data"][:]
        fields = [(name, old.dtype["head"][name]) for name in old.dtype["head"].names[::-1]]
        new = np.zeros(
            len(old),
            [
                ("data", old.dtype["data"]),
                ("head", np.dtype(fields, align=True)),
                ("traj", old.dtype["traj"]),
            ],
        )
        new["data"], new["traj"] = old["data"], old["traj"]
        for name, _ in fields:
            new["head"][name] = old["head"][name]
        del file["dataset/data"]
        file["dataset/data"] = new
    before = hashlib.sha256(raw.read_bytes()).digest()
    with h5py.File(raw, "r"):  # while it is held like this, it cannot be opened for writing
        assert_same(results(tmp_path, raw), clean)
    assert hashlib.sha256(raw.read_bytes()).digest() == before


@pytest.mark.parametrize(
    ("options", "floats"),
    [
        ({"chunks": (1,)}, "<f4"),
        ({"chunks": (7,)}, "<f4"),
        ({}, "<f4"),
        ({"compression": "gzip"}, "<f4"),
        ({}, "<f8"),
    ],
)
def test_samples_are_read_from_any_layout_of_the_dataset(options, floats, tmp_path):
    random, head = np.random.default_rng(4), ismrmrd.hdf5.acquisition_header_dtype
    rows = np.zeros(
        70, [("data", h5py.vlen_dtype(floats)), ("head", head), ("traj", h5py.vlen_dtype(floats))]
    )
    for number, row in enumerate(rows):
        samples, dimensions = random.choice([0, 3, 40, 900]), random.integers(3)
        row["head"]["scan_counter"], row["head"]["active_channels"] = number, 2
        row["head"]["number_of_samples"], row["head"]["trajectory_dimensions"] = samples, dimensions
        row["traj"], row["data"] = (random.normal(size=samples * n).astype(floats) for n in (dimensions, 4))
    with h5py.File(path := tmp_path / "raw.h5", "w") as file:
        file.create_dataset("dataset/data", data=rows, **options)
        file["dataset/xml"] = [header_xml()]
    with open_raw(path) as file:
        found = [each.pieces() for each in file]
    with h5py.File(path) as file:
        assert found == [
            (row["head"].tobytes(), *(row[name].astype("f").tobytes() for name in ("traj", "data")))
            for row in file["dataset/data"][:]
        ]


def test_acquisitions_written_in_batches_are_stored_as_the_stock_library_stores_them(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_BATCH_BYTES", 2000)
    random = np.random.default_rng(5)
    items = [
        acquisition(random.normal(size=(2, samples)), random.normal(size=(samples, axes)), scan_counter=n)
        for n, (samples, axes) in enumerate([(40, 2), (0, 0), (40, 0), (900, 3), (7, 2), (7, 2)] * 2)
    ]
    stock = write_raw(tmp_path / "stock.h5", XML, items)
    with writing.create_file(ours := tmp_path / "ours.h5", XML) as file:
        for item in items:
            file.append_acquisition(item)
            item.data[:] = 0  # a caller may use its acquisition again
    with ismrmrd.Dataset(str(stock), mode="r") as wanted, ismrmrd.Dataset(str(ours), mode="r") as found:
        assert found.number_of_acquisitions() == len(items)
        for n in range(len(items)):
            assert found.read_acquisition(n).to_bytes() == wanted.read_acquisition(n).to_bytes()


def test_a_stream_dump_and_a_sidecar_as_the_configuration(tmp_path, clean):
    (tmp_path / "dump.bin").write_bytes(stream(XML, scan(HEADS)))
    assert_same(results(tmp_path, tmp_path / "dump.bin"), clean)
    assert_same(results(tmp_path / "again", tmp_path / "dump.bin", str(tmp_path / "out/roi.json")), clean)


def test_one_of_several_groups_must_be_named(tmp_path, clean):
    write_raw(tmp_path / "raw.h5", XML, scan(HEADS[:1]), "noise")
    raw = write_raw(tmp_path / "raw.h5", XML, scan(HEADS), "run 1")
    with pytest.raises(InputError, match="/noise, /run 1; choose one as the group"):
        results(tmp_path, raw)
    assert_same(results(tmp_path, raw, group="run 1"), clean)


def test_other_ticks(tmp_path, clean):
    items = scan(HEADS)
    for item in items:
        item.acquisition_time_stamp *= 2500
    raw = write_raw(tmp_path / "raw.h5", XML, items)
    assert "input.tick_ms is not set" in "".join(describe(raw, None, None))
    replay(raw, parse_config("[motion]\n[input]\ntick_ms = 0.001", tmp_path), tmp_path)
    np.testing.assert_array_equal(table(tmp_path / "motion.tsv")["time_s"], clean[0]["time_s"])


def test_other_formats_are_named(tmp_path):
    with h5py.File(tmp_path / "fast.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = np.ones((2, 2), np.complex64), XML
    (tmp_path / "v2.mrd").write_bytes(b"yardl\1\0\0\0")
    for name, said in (("fast.h5", "fastMRI"), ("v2.mrd", "MRD v2")):
        with pytest.raises(InputError, match=said):
            results(tmp_path, tmp_path / name)


def test_inspect(tmp_path):
    done = knav(
        "inspect",
        write_raw(tmp_path / "raw.h5", *with_body_coil(scan(HEADS))),
        "--config",
        "demo",
        cwd=tmp_path,
    )
    for said in (
        "4 spherical navigator readouts",
        "2 calibration readouts: not used",
        "coils 1, samples 700",
        "2 ROI frames",
    ):
        assert said in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["raw.h5"]


@pytest.mark.parametrize(
    ("name", "units", "said"),
    [
        ("bonn_meta_spiralout_7T.h5", "cycles_per_m", "gradients.*protocol file"),
        ("bonn_meta_spiralout_7T.h5", "cycles_per_pixel", "protocol file"),
        ("Koma_signal.mrd", "auto", r"in metres: set input\.fov_mm"),
    ],
)
def test_other_peoples_files_that_cannot_be_used(data, tmp_path, name, units, said):
    toml = f'[input]\ntrajectory_units = "{units}"\n'
    toml += '[[roi.regions]]\nname = "a"\ncenter_mm = [0, 0, 0]\nradius_mm = 9'
    with pytest.raises(InputError, match=f"{name}: .*{said}"):
        replay(data / "ismrmrd" / name, parse_config(toml, tmp_path), tmp_path)


@pytest.mark.parametrize(
    ("name", "fov_mm", "size", "per_fov"),
    [("jemris_signals_spiralout_clean_slc30.h5", 220, 220, 1), ("Koma_signal.mrd", 232.3, 101, 100)],
)
def test_other_peoples_simulations_agree_with_an_iterative_reconstruction(
    data, tmp_path, name, fov_mm, size, per_fov
):
    with h5py.File(data / "ismrmrd" / name, "r") as file:
        records = [record for record in file["dataset/data"][:] if record["head"]["number_of_samples"] > 1]
    k = np.vstack([r["traj"].reshape(r["head"]["number_of_samples"], -1)[:, :2] for r in records]) * per_fov
    samples = np.concatenate([r["data"].view(np.complex64) for r in records]).astype(complex)
    angles = [np.ascontiguousarray(2 * np.pi / size * axis, float) for axis in k.T]

    def normal(image):
        values = finufft.nufft2d2(*angles, image.reshape(size, size) + 0j, isign=-1, nthreads=1)
        return finufft.nufft2d1(*angles, values, (size, size), isign=1, nthreads=1).ravel()

    operator = LinearOperator((size**2,) * 2, normal, dtype=complex)
    image = cg(operator, finufft.nufft2d1(*angles, samples, (size, size), isign=1).ravel(), maxiter=20)[0]
    x, y = (np.indices((size, size)).reshape(2, -1) - size // 2) * fov_mm / size
    centres = np.random.default_rng(0).uniform(-95, 95, (40, 2)).round()
    sums = [abs(image[np.hypot(x - cx, y - cy) <= 12].sum()) for cx, cy in centres]

    toml = f'[input]\ntrajectory_units = "auto"\nfov_mm = [{fov_mm}, {fov_mm}]\n'
    toml += "".join(
        f'[[roi.regions]]\nname = "r{i}"\ncenter_mm = [{cx}, {cy}, 0]\nradius_mm = 12\n'
        for i, (cx, cy) in enumerate(centres)
    )
    replay(data / "ismrmrd" / name, parse_config(toml, tmp_path), tmp_path)
    values = np.concatenate(list(table(tmp_path / "roi.tsv").values())[2:])
    print(f"correlation {np.corrcoef(values, sums)[0, 1]:.4f}, ratio {values.sum() / sum(sums):.3f}")
    assert np.corrcoef(values, sums)[0, 1] > 0.97
    assert values.sum() / sum(sums) == pytest.approx(1, abs=0.15)
