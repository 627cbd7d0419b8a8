"""``mimo-estimate`` on samples, and on the grids of MATLAB's 5G Toolbox."""

import json
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sigmf
from faults import gauss
from numpy.random import default_rng as rng
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from sequences import Paths, slot_at
from slot_links import dmrs, draw
from waveforms import recording

from mimo_torch.harness.captures.reference_grids import with_data_marked
from mimo_torch.harness.files.samples import open_samples
from mimo_torch.harness.reports.overview import evm_db

SENT = dmrs(rng(0), 1, 48)


@cache
def link():
    return recording(rng(0), SENT, 2, antennas=2, snr_db=25, offset=-1.2)


def parts(size=30):
    """``[samples, channels, 2]``, as whole numbers."""
    return (size * np.stack([link().iq.real.T, link().iq.imag.T], -1)).round().clip(-127, 127)


def save_sigmf(name, values, datatype="ci16_le", **fields):
    values.tofile(f"{name}.sigmf-data")
    fields = {"datatype": datatype, "version": "1.2.0", "num_channels": values.shape[1]} | fields
    meta = {f"core:{key}": value for key, value in fields.items()}
    content = {"global": meta, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(content))


def saved(kind):
    if kind in ("cf32", "ci16", "ci8", "cu8"):
        dtype = {"cf32": "<f4", "ci16": "<i2", "ci8": "i1", "cu8": "u1"}[kind]
        (parts() + 128 * (kind == "cu8")).astype(dtype).tofile(f"a.{kind}")
    elif kind == "mat":
        savemat("a.mat", {"rx": parts() @ [1, 1j], "rate": 1.0})
    elif kind == "sigmf-collection":
        for channel in range(2):
            save_sigmf(f"c{channel}", parts()[:, channel, None].astype("<i2"))
        sigmf.SigMFCollection(["c0.sigmf-meta", "c1.sigmf-meta"]).tofile("a")
    else:
        save_sigmf("a", parts().astype(">i2"), "ci16_be")
        with tarfile.open("a.sigmf", "w") as archive:
            for half in ("a.sigmf-meta", "a.sigmf-data"):
                archive.add(half, f"a/{half}")
    return Path(f"a.{kind}")


@pytest.mark.parametrize(
    "kind",
    ["cf32", "ci16", "ci8", "cu8", "mat", "sigmf-meta", "sigmf-data", "sigmf", "sigmf-collection"],
)
def test_every_format_gives_the_same_samples(command, kind):
    samples = open_samples(saved(kind), None, 2, None)
    found, wanted = samples.read(600, 2000), (parts() @ [1, 1j]).T[:, 600:2000]
    assert (samples.channels, samples.length) == link().iq.shape
    assert_allclose(found * abs(wanted).sum() / abs(found).sum(), wanted, atol=1.1)


def test_the_example_recording(command, capsys):
    command("example", "--iq", "a")
    command("estimate", "input=a.sigmf-meta", "pilots=a_pilots.npz", "output=o.npz")
    found = np.load("o.npz")
    assert found["cfr"].shape == (3, 2, 1, 8, 14, 144) and not found["doubtful"].any()
    assert_allclose(found["start"], 1500 + 3836 * np.arange(3), atol=1)
    assert_allclose(found["report_frequency_offset"], [[1.32, 1.29]] * 3, atol=5e-3)
    assert_allclose(found["report_snr_db"], 20, atol=2)
    assert " Hz " in capsys.readouterr().out and Path("o_delay_profile.png").is_file()
    with pytest.raises(SystemExit, match="exists already"):
        command("example", "--iq", "a.sigmf-meta")


def test_a_pusch_from_its_settings(command):
    nr, grids = pytest.importorskip("sionna.phy.nr"), []
    from mimo_torch.sionna_adapter import sent_of

    for number in (7, 8):
        config = nr.PUSCHConfig()
        config.carrier.subcarrier_spacing, config.carrier.slot_number = 30, number
        config.dmrs.dmrs_port_set, config.dmrs.additional_position = [1], 1
        grids.append(sent_of(nr.PUSCHTransmitter(config).resource_grid).numpy())
    own = recording(rng(1), np.stack(grids), 2, prefix=[22] + [18] * 13, gap=0)
    np.save("a.npy", own.iq)
    settings = "pusch.ports=[1]", "pusch.dmrs.additional_position=1", "sample_rate=7.68e6"
    command("estimate", "input=a.npy", "pilots=pusch", *settings, "output=o.npz", "algo=ls")
    assert_allclose(np.load("o.npz")["sent"], grids, atol=1e-6)
    assert_allclose(np.load("o.npz")["start"], own.start + 2, atol=6)


@pytest.mark.parametrize(
    ("spoil", "arguments", "message"),
    [
        (lambda: Path("a.sigmf-data").unlink(), [], "a.sigmf-data is missing"),
        (lambda: Path("a.sigmf-meta").unlink(), ["input=a.sigmf-data"], "a.sigmf-meta is missing"),
        (lambda: Path("a.sigmf-meta").write_text("{"), [], "damaged"),
        (lambda: save_sigmf("a", parts().astype("<i2"), sha512="0" * 128), [], "damaged"),
        (lambda: save_sigmf("a", parts().astype("<i2"), "ri16_le"), [], "real samples"),
        (lambda: Path("a.bin").write_bytes(bytes(range(256))), ["input=a.bin"], "sample_type="),
        (
            lambda: Path("a.iq").write_bytes(bytes(999)),
            ["input=a.iq", "pilots=null"],
            "sample_type=",
        ),
        (lambda: None, ["pilots=lte"], "needs sample_rate"),
        (lambda: saved("ci16"), ["input=a.ci16", "sample_type=cf32"], "sample type"),
        (lambda: saved("cf32"), ["input=a.cf32", "sample_type=ci8"], "no slot"),
        (lambda: saved("ci16"), ["input=a.ci16", "channels=100000"], "channels"),
        (lambda: None, ["pilots=null"], "set pilots="),
        (lambda: None, ["pilots=gsm"], "neither wifi"),
        (lambda: np.savez("p.npz", sent=SENT), [], "needs fft_size="),
        (lambda: None, ["rows=3"], "do not fill"),
        (lambda: None, ["output=p.npz"], "would replace"),
    ],
)
def test_mistakes_get_one_line(command, spoil, arguments, message):
    saved("sigmf-meta")
    np.savez("p.npz", sent=SENT, fft_size=256, prefix=18)
    spoil()
    with pytest.raises(SystemExit, match=f"^error: [^\n]*{message}[^\n]*$"):
        command("estimate", "input=a.sigmf-meta", "pilots=p.npz", "output=o.npz", *arguments)
    assert not Path("o.npz").exists()


@pytest.mark.parametrize("form", ["indices", "grid"])
def test_the_grids_of_the_5g_toolbox(command, form):
    slot = draw(rng(0), dmrs(rng(0), 2, 48), (1, 4), 20, spread=2)
    grid = np.nan_to_num(slot.sent).T
    indices = np.flatnonzero(grid.ravel("F")).reshape(2, -1).T
    references = {"refInd": (indices + 1).astype("u4"), "refSym": grid.ravel("F")[indices]}
    savemat(
        "a.mat", {"rxGrid": slot.y[0].T} | ({"refGrid": grid} if form == "grid" else references)
    )
    command("estimate", "input=a.mat", "output=o.npz")
    found = np.load("o.npz")
    assert found["axes"] == "user,carrier,symbol,col"
    assert_allclose(found["cfr"].transpose(0, 3, 2, 1), slot.run("beam_r")[0].cfr[:, 0], atol=1e-3)
    assert found["report_antenna_gain"].shape == (1, 1, 4)


@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.parametrize("beside_pilots", [0, np.nan])
def test_zeros_are_data_only_where_the_grid_has_power(snr_db, beside_pilots):
    sent = np.pad(dmrs(rng(0), 1, 96), [(0, 0), (0, 0), (24, 12)])
    sent[:, [2, 11], 25:120:2] = beside_pilots
    sent[:, 13] = 0 if snr_db else sent[:, 12]
    y = draw(rng(0), sent, (2, 4), snr_db).y
    assert_array_equal(with_data_marked(np.nan_to_num(sent)[None], y[None])[0], sent)


def test_slots_or_users_are_asked_for(command):
    slots = [draw(rng(n), dmrs(rng(n), 1, 48), (1, 2), 20, spread=2) for n in range(3)]
    y, sent = (np.stack([getattr(slot, name)[0] for slot in slots]).T for name in ("y", "sent"))
    savemat("a.mat", {"y": y, "sent": sent})
    arguments = "input=a.mat", "output=o.npz", "axes=[carrier,symbol,antenna,slot]", "algo=beam_p"
    with pytest.raises(SystemExit, match="3 slots or 3 users; set sent_axes"):
        command("estimate", *arguments)
    command("estimate", *arguments, "sent_axes=[carrier,symbol,slot]")
    truth = np.stack([slot.cfr[0, 0] for slot in slots]).T
    assert np.mean(abs(np.load("o.npz")["cfr"][0] - truth) ** 2) < 3e-3


def test_the_pictures_evm():
    assert evm_db(np.array([1 + 1j, -3 + 1j]) / 10**0.5 + 0.01, 16) == pytest.approx(-40, abs=1e-3)


def test_a_pusch_is_decoded_and_each_crc_printed(command, capsys):
    nr, configs = pytest.importorskip("sionna.phy.nr"), []
    for port, rnti in ((0, 17), (2, 300)):
        config = nr.PUSCHConfig(n_rnti=rnti)
        config.carrier.subcarrier_spacing, config.dmrs.dmrs_port_set, config.tb.mcs_index = (
            30,
            [port],
            11,
        )
        configs.append(config)
    grids, bits = (part.numpy() for part in nr.PUSCHTransmitter(configs)(2))
    spectra = np.zeros((2, 2, 14, 128), complex)
    spectra[..., np.arange(48) - 24] = grids[:, :, 0]
    bodies = np.fft.ifft(spectra, norm="ortho")
    waves = np.concatenate([bodies[..., -9:], bodies], -1).swapaxes(0, 1).reshape(2, -1)
    iq = gauss(rng(0), 4, 2) @ np.pad(waves, [(0, 0), (300, 300)])
    np.save("a.npy", iq + 0.05 * gauss(rng(1), *iq.shape))
    settings = (
        "pusch.ports=[0,2] pusch.slots=[0] fft_size=128 prefix=9 pusch.mcs=11 pusch.rnti=[17,301]"
    )
    command(
        "estimate", "input=a.npy", "pilots=pusch", *settings.split(), "output=o.npz", "track=true"
    )
    assert "slot 1: passed, FAILED" in capsys.readouterr().out
    assert_array_equal(np.load("o.npz")["bits"][:, 0], bits[:, 0])
    assert np.load("o.npz")["crc"].tolist() == [[True, False]] * 2


def test_tracking_through_a_file(command):
    sent, users = dmrs(rng(0), 1, 48), [Paths.drawn(rng(0), (2, 2), 1e-4)]
    slots = [slot_at(rng(number), users, sent, 28 * number) for number in range(5)]
    np.savez("a.npz", y=[slot.y for slot in slots], sent=sent)
    errors = []
    for settings in ([], ["track=true", "slot_period=28"]):
        command("estimate", "input=a.npz", "output=o.npz", "algo=beam_p", *settings)
        errors.append(np.mean(abs(np.load("o.npz")["cfr"][-1] - slots[-1].cfr) ** 2))
    assert errors[1] < errors[0] / 2
