"""``mimo-estimate`` on files as people save them."""

import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat
from simulate import simulate

from mimo_torch import PoorFitWarning
from mimo_torch.harness.files.reading import ArrayFile

CASE = simulate(shape=(2, 3, 4))
CASE.index.sort()
# Whole numbers, so that integer IQ holds the very same samples.
Y = (CASE.y * 4000).round().astype(complex)
CLEAN = {"y": Y, "pilot_index": CASE.index, "pilot_symbols": CASE.symbols[CASE.index]}
WANTED = CASE.estimate("ib_r", Y.astype(np.complex64), told=False)
IQ = np.stack([Y.real, Y.imag], -1)
FROM_1 = CLEAN | {"pilot_index": CASE.index + 1.0, "index_base": 1.0}
MASK = np.isin(range(128), CASE.index)


def compound(values, names, kind):
    return np.rec.fromarrays([values.real, values.imag], [(name, kind) for name in names])


def save(path, content):
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        with open(path, "wb") as file:
            np.savez(file, **content)
    elif "73" in path:  # as MATLAB's -v7.3 lays it out
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in content.items():
                values = np.atleast_2d(values).T
                kind = "logical" if values.dtype == bool else "double"
                if np.iscomplexobj(values):
                    values = compound(values, ("real", "imag"), "f8")
                file[name] = values.astype("u1") if kind == "logical" else values
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    elif suffix == ".mat":
        savemat(path, content, appendmat=False, do_compression=True)
    else:
        with h5py.File(path, "w") as file:
            file.update(content)


@pytest.fixture
def run(command):
    def estimate(path, *settings, output="out.npz"):
        command(
            "estimate", f"input={path}", f"output={output}", "algo=ib_r", "num_taps=16", *settings
        )
        return ArrayFile(Path(output))

    return estimate


@pytest.mark.parametrize(
    ("path", "changes", "settings"),
    [
        ("a.mat", {}, []),
        ("a.h5", {}, ["batch_size=1"]),
        ("73.mat", {"pilot_index": CASE.index + 1.0}, ["index_base=1"]),
        ("73.mat", {"pilot_index": MASK}, []),
        ("a.mat", {"pilot_index": MASK[:, None]}, ["index_base=1"]),
        ("a.mat", {"pilot_index": MASK * 1.0}, []),
        ("a.mat", {"pilot_index": CASE.index[:, None] + 1.0, "index_base": 1}, []),
        ("a.mat", {"pilot_symbols": CLEAN["pilot_symbols"][:, None]}, []),
        ("a.npz", {"pilot_index": np.tile(CASE.index, (2, 1)).astype(">u2")}, []),
        ("a.npz", {"pilot_index": np.tile(CASE.index, (2, 1)).T}, []),
        ("a.npz", {"y": IQ}, []),
        ("a.mat", {"y": IQ.astype("i2")}, []),
        ("a.npz", {"y": IQ.astype(">i4")}, ["axes=[trial,row,col,carrier]"]),
        ("a.npz", {"y": np.moveaxis(IQ, -1, 0)}, ["axes=[iq,trial,row,col,carrier]"]),
        ("a.npz", {"y": Y.astype(">c8")}, []),
        ("a.npz", {"y": Y[..., None]}, []),
        ("a.npz", {"y": Y[:, None]}, ["axes=[trials,rows,cols,carriers]"]),
        ("a.hdf5", {"y": compound(Y, "IQ", ">i2")}, []),
        ("a.h5", {"y": None, "run/RX": Y, "other": Y * 0}, ["variables.y=run/RX"]),
        ("a.mat", {"y": None, "rx": Y, "about": {"site": "roof"}}, []),
        ("a.mat", {**dict.fromkeys(CLEAN), "capture": FROM_1}, []),
        ("73.mat", {f"capture/{k}": x for k, x in FROM_1.items()} | dict.fromkeys(CLEAN), []),
        ("a.mat", {"y": 0 * Y, "index_base": 0, "capture": FROM_1}, ["variables.y=capture.y"]),
        ("mesure d'été (1).MAT", {}, []),
        ("A.NPZ", {"notes": np.array([{"never": "loaded"}])}, []),
    ],
)
def test_variants_give_the_same_estimate(run, path, changes, settings):
    save(path, {name: values for name, values in (CLEAN | changes).items() if values is not None})
    assert_allclose(run(path, *settings).load("cfr").squeeze(), WANTED.cfr, atol=0.05)


def test_results_keep_the_axis_order_of_the_input(run):
    save("73.mat", CLEAN | {"y": Y.transpose(3, 1, 2, 0)})
    found = run("73.mat", "axes=[carrier,row,col,trial]")
    assert_allclose(found.load("cir"), WANTED.cir.transpose(3, 1, 2, 0), atol=0.05)


@pytest.mark.parametrize(
    ("place", "shape"), [((0,), (3, 4)), ((0, 0), (1, 4)), ((0, 0, 0), (1, 1))]
)
def test_squeezed_axes(run, place, shape):
    save("a.mat", CLEAN | {"y": Y[place], "noise_var": 1e5})
    wanted = CASE.estimate("ib_r", Y[place].reshape(*shape, -1), told=False, noise_var=1e5).cfr
    assert_allclose(run("a.mat").load("cfr").ravel(), wanted.ravel(), atol=0.05)


@pytest.mark.parametrize(
    ("output", "version"), [("o.npz", 5), ("o.h5", 5), ("new/ö 1.MAT", 5), ("o.mat", 7.3)]
)
def test_output_formats(run, output, version):
    save("a.npz", CLEAN | {"y": np.where(np.arange(128) == 0, np.nan, Y)})
    found = run("a.npz", f"mat_version={version}", output=output)
    assert found.load("format_version") == 1
    assert found.load("cfr").shape == found.load("error_var").shape == Y.shape
    assert CASE.nmse_db(found.load("cfr") / 4000) < -30
    assert_allclose(found.load("symbols")[1], [np.nan, *CASE.symbols[1:]], atol=1e-6)
    assert Path(output).with_name(f"{Path(output).stem}_delay_profile.png").is_file()


def test_the_example(command):
    command("example", "capture.mat")
    command("estimate", "input=capture.mat", "output=channel.mat")
    truth, cfr = loadmat("capture.mat")["true_cfr"], loadmat("channel.mat")["cfr"]
    assert np.mean(abs(cfr - truth) ** 2) < 1e-3
    with pytest.raises(SystemExit, match="exists already"):
        command("example", "capture.mat")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": None, "a": Y, "b": Y}, r"a \[2, 3, 4, 128\], b .*variables.y="),
        ({"pilot_index": None}, "variables.pilot_index="),
        ({"y": Y.T}, r"y \[128, 4, 3, 2\].*axes="),
        ({"y": Y.real}, "must be complex"),
        ({"y": abs(IQ).astype("u2")}, "unsigned"),
        ({"y": np.array([{}, {}])}, "never loaded"),
        ({"pilot_index": np.append(CASE.index[1:], 128)}, "index_base"),
        ({"pilot_index": np.ones((5, 12)) * 3}, "one for each of 2 trials"),
        ({"noise_var": np.ones(7)}, "noise_var must be"),
        ({"qam": 32}, "QAM order"),
    ],
)
def test_what_is_unclear_is_named(run, changes, message):
    save(
        "a.npz", {name: values for name, values in (CLEAN | changes).items() if values is not None}
    )
    with pytest.raises(SystemExit, match=message):
        run("a.npz")
    assert not Path("out.npz").exists()


@pytest.mark.parametrize("path", ["a.npz", "a.mat", "73.mat", "a.h5"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.995])
def test_truncated_files(run, path, share):
    save(path, CLEAN)
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[: int(share * len(content))])
    with pytest.raises(SystemExit, match="truncated"):
        run(path)


def test_a_huge_declared_size_is_refused_unread(run):
    shape = (2**17, 8, 16, 128)
    save("a.h5", {name: CLEAN[name] for name in ("pilot_index", "pilot_symbols")})
    with h5py.File("a.h5", "a") as file:
        file.create_dataset("y", shape, complex, chunks=True)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    for path in ("a.h5", "a.npz"):
        with pytest.raises(SystemExit, match="file bytes exceed the limit"):
            run(path)


def test_the_input_is_never_replaced(run):
    save("a.npz", CLEAN)
    Path("link.npz").symlink_to("a.npz")
    for output in ("a.npz", "./link.npz"):
        with pytest.raises(SystemExit, match="replace the input"):
            run("a.npz", output=output)
    assert "y" in np.load("a.npz")


def test_a_failed_write_keeps_the_old_output(run, monkeypatch):
    def full_disk(file, **content):
        file.write(b"half")
        raise OSError("no space left")

    save("a.h5", CLEAN)
    Path("out.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(SystemExit, match="no space"):
        run("a.h5")
    assert {path.name for path in Path().iterdir()} == {"a.h5", "out.npz"}
    assert Path("out.npz").read_text() == "old"


def test_the_wrong_index_base_is_warned_of(command):
    save("a.mat", CLEAN | {"pilot_index": CASE.index - 1})
    with pytest.warns(PoorFitWarning, match="index base"):
        command("estimate", "input=a.mat", "output=o.mat", "num_taps=16")


def test_settings_are_found_printed_and_stored(command, capsys):
    case = simulate(shape=(3, 4, 4), pilots=20, delays=(-30.5, -22), qam=16, snr_db=25)
    save(
        "a.npz", {"y": case.y, "pilot_index": case.index, "pilot_symbols": case.symbols[case.index]}
    )
    command("estimate", "input=a.npz", "output=o.mat", "num_taps=auto", "qam=auto", "batch_size=2")
    found = loadmat("o.mat")
    assert case.nmse_db(found["cfr"]) < -35 and not found["doubtful"].any()
    assert_allclose(found["symbols"][0], case.symbols, atol=1e-5)
    assert f"first_tap={found['first_tap'].min()} " in (said := capsys.readouterr().out)
    assert "qam=16" in said and -40 < found["first_tap"].min() < -30


@pytest.mark.parametrize(
    ("settings", "stored"),
    [(["unused=[0:3,64]"], {}), ([], {"unused": np.isin(range(128), (0, 1, 2, 3, 64))})],
)
def test_unused_carriers_need_no_nan(run, settings, stored):
    case = simulate(unused=(0, 1, 2, 3, 64))
    pilots = {"pilot_index": case.index, "pilot_symbols": case.symbols[case.index]}
    save("a.npz", {"y": np.nan_to_num(case.y, nan=5)} | pilots | stored)
    assert_allclose(
        run("a.npz", *settings).load("cfr"), case.estimate("ib_r", told=False).cfr, atol=1e-5
    )
    with pytest.raises(SystemExit, match="unused has 128"):
        run("a.npz", "unused=[128]")


def test_one_warning_counts_the_doubtful_trials_of_all_chunks(run):
    save("a.npz", CLEAN | {"y": np.stack([Y[0], np.roll(Y[0], 1, -1), np.roll(Y[1], 1, -1)])})
    with pytest.warns(PoorFitWarning, match="2 of 3 estimates"):
        assert run("a.npz", "batch_size=1").load("doubtful").tolist() == [False, True, True]


def test_slots(command):
    command("example", "--slot", "slot.mat")
    command("estimate", "input=slot.mat", "output=o.npz")
    given, found = loadmat("slot.mat"), np.load("o.npz")
    assert found["algo"] == "beam_r" and found["axes"] == "trial,user,row,col,symbol,carrier"
    assert np.mean(abs(found["cfr"] - given["true_cfr"]) ** 2) < 1e-3
    assert found["symbols"].shape == (2, 4, 14, 192) and (found["qam"] == 16).all()

    # As MATLAB's toolboxes lay a slot out, with the rows as two polarisations.
    save("a.npz", {"y": given["y"][0, :2].T, "sent": given["sent"].T})
    command(
        "estimate",
        "input=a.npz",
        "output=o.npz",
        "algo=beam_p",
        "axes=[carrier,symbol,col,polarisation]",
    )
    truth = given["true_cfr"][0, :, :2].transpose(0, 4, 3, 2, 1)
    assert np.mean(abs(np.load("o.npz")["cfr"] - truth) ** 2) < 1e-2
