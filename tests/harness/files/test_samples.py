"""Recordings as recorders save them, and outputs on a full disk."""

import hashlib
import json
import resource
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile
from slot_links import dmrs
from waveforms import recording

from mimo_torch import InputError, Tracker
from mimo_torch.harness.files.samples import open_samples
from mimo_torch.harness.files.writing import write_arrays

PARTS = rng(0).integers(-100, 100, (300, 2, 2)).astype("<i2")  # samples, channels, I and Q
IQ = (PARTS @ [1, 1j]).T / 2**15
pytestmark = pytest.mark.usefixtures("command")


def save(name, content, captures=({"sample_start": 0},), encoding="utf-8", **fields):
    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    Path(fields.get("dataset", f"{name}.sigmf-data")).write_bytes(content)
    fields = {"datatype": "ci16_le", "version": "1.2.0", "num_channels": 2} | fields
    meta = {"global": core(fields), "captures": [*map(core, captures)], "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta), encoding)
    return Path(f"{name}.sigmf-meta")


def whole(path, variable=None):
    samples = open_samples(Path(path), None, None, variable)
    return np.hstack([samples.read(0, 150), samples.read(150, samples.length)])


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_the_archives_of_the_sigmf_package(suffix):
    sigmf.fromfile(save("a", PARTS.tobytes())).archive(f"b{suffix}")
    assert_array_equal(whole(f"b{suffix}"), IQ)


@pytest.mark.parametrize("kind", ["cf64_be", "ci32_le", "cu16_be", "cu8", "ci8"])
def test_each_type_is_scaled_as_by_the_sigmf_package(kind):
    part = f"{'>' if kind.endswith('be') else '<'}{kind[1]}{int(kind[2:].split('_')[0]) // 8}"
    path = save("a", (PARTS + 100 * (kind[1] == "u")).astype(part).tobytes(), datatype=kind)
    assert_allclose(whole(path), sigmf.fromfile(path).read_samples().T, rtol=1e-6)


@pytest.mark.parametrize("offset", [0, 10**6])
def test_headers_between_chunks_and_a_trailer(offset):
    cuts = {0: 7, 100: 16, 170: 0, 200: 3}
    content = b"".join(
        b"h" * size + x.tobytes()
        for size, x in zip(cuts.values(), np.split(PARTS, [*cuts][1:]), strict=True)
    )
    captures = [
        {"sample_start": offset + first, "header_bytes": size} for first, size in cuts.items()
    ]
    digest = hashlib.sha512(content + b"end").hexdigest().upper()
    fields = {"dataset": "a.bin", "trailing_bytes": 3, "offset": offset, "sha512": digest}
    assert_array_equal(whole(save("a", content + b"end", captures, "utf-8-sig", **fields)), IQ)


def test_two_recordings_in_an_archive_need_a_collection_or_a_choice():
    for name, own in zip("zy", PARTS.swapaxes(0, 1), strict=True):
        save(name, own.tobytes(), num_channels=1)
    sigmf.SigMFCollection(["z.sigmf-meta", "y.sigmf-meta"]).tofile("both")
    for name, more in (("loose", []), ("listed", [Path("both.sigmf-collection")])):
        with tarfile.open(f"{name}.sigmf", "w") as archive:
            for path in (*sorted(Path().glob("[yz].*")), *more):
                archive.add(path, f"{path.stem}/{path}")
    assert_array_equal(whole("listed.sigmf"), IQ)
    assert_array_equal(whole("loose.sigmf", "y"), IQ[1:])
    with pytest.raises(InputError, match=r"recordings y, z; choose one with variables\.iq"):
        whole("loose.sigmf")


def test_a_last_partial_sample_is_dropped():
    Path("a.ci16").write_bytes(PARTS[:, 0].tobytes() + b"xyz")
    for path, wanted in (("a.ci16", IQ[:1] * 2**15), (save("b", PARTS.tobytes() + b"xyz"), IQ)):
        with pytest.warns(UserWarning, match="ends 3 bytes into a sample"):
            assert_array_equal(whole(path), wanted)


@pytest.mark.parametrize("values", [PARTS, PARTS / np.float32(2**15), (PARTS + 128).astype("u1")])
def test_a_wav_file_is_i_and_q(values):
    wavfile.write("a.wav", 2_400_000, values[:, 0])
    assert_allclose(whole("a.wav"), IQ[:1] * 256 ** (values.itemsize == 1))
    assert open_samples(Path("a.wav"), None, None, None).rate == 2.4e6
    wavfile.write("mono.wav", 8000, values[:, 0, 0])
    with pytest.raises(InputError, match="one for Q"):
        whole("mono.wav")


def test_the_variable_is_printed_or_asked_for(capsys):
    savemat(
        "a.mat",
        {"txWaveform": np.ones((400, 1), complex), "rxWaveform": IQ.T, "time": np.arange(500.0)},
    )
    assert_array_equal(whole("a.mat"), IQ)
    assert "variable rxWaveform" in capsys.readouterr().out
    savemat("b.mat", {"clean": IQ.T, "noisy": IQ.T[:250]})
    with pytest.raises(InputError, match="clean or noisy"):
        whole("b.mat")


@pytest.mark.parametrize(
    ("second", "time", "trackers"),
    [
        ({}, 28, 1),
        ({"global_index": 2 * 3836 + 27400}, 128, 1),
        ({"datetime": "2026-01-01T00:00:01.035072Z"}, 1028, 1),
        ({"frequency": 2.1e9}, 28, 2),
    ],
)
def test_a_tracker_honours_gaps_and_retunes(command, monkeypatch, second, time, trackers):
    sent, calls, real = dmrs(rng(0), 1, 48), [], Tracker.__call__
    iq = recording(rng(0), sent, 3, antennas=2, snr_db=25, gap=0, spread=1).iq
    first = {"sample_start": 0, "frequency": 2e9, "datetime": "2026-01-01T00:00:00Z"}
    captures = [first, {"sample_start": 2 * 3836} | second]
    save("a", iq.T.tobytes(), captures, datatype="cf32_le", sample_rate=274 * 1028 / 1.035072)
    np.savez("p.npz", sent=sent, fft_size=256, prefix=18)
    monkeypatch.setattr(Tracker, "__call__", lambda *x, **k: calls.append(x) or real(*x, **k))
    settings = (
        "input=a.sigmf-meta pilots=p.npz output=o.npz track=true algo=beam_p symbol_phase=false"
    )
    command("estimate", *settings.split())
    assert_allclose([call[3] for call in calls], [0, 14, time], atol=0.2)
    assert len({id(call[0]) for call in calls}) == trackers
    assert_allclose(np.load("o.npz")["start"], 3836 * np.arange(3), atol=2)


@pytest.mark.parametrize(
    ("name", "version"), [("o.h5", "5"), ("o.mat", "7.3"), ("o.mat", "5"), ("o.npz", "5")]
)
def test_a_full_disk_keeps_the_old_output(name, version):
    Path(name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(InputError, match=f"cannot write {name}"):
            write_arrays(Path(name), {"cfr": np.ones(2**20, complex)}, version)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in Path().iterdir()] == [name] and Path(name).read_text() == "old"


def test_an_unwritable_folder_is_noticed_before_the_input_is_searched(command):
    Path("a.cf32").write_bytes(bytes(800))
    with pytest.raises(SystemExit, match=r"cannot write a\.cf32/o\.npz"):
        command("estimate", "input=a.cf32", "pilots=wifi", "output=a.cf32/o.npz")
