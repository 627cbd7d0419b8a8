"""``mimo-example``: a capture to try ``mimo-estimate`` on."""

from pathlib import Path

import torch
from torch import Tensor

from mimo_torch.arrays.topology import Topology
from mimo_torch.channels.clusters import Clusters
from mimo_torch.channels.link import Link
from mimo_torch.channels.rayleigh import SparseRayleigh
from mimo_torch.errors import InputError
from mimo_torch.harness.captures.example_recording import write_recording
from mimo_torch.harness.files.writing import write_arrays
from mimo_torch.ofdm.inputs import NUM_TAPS, QAM
from mimo_torch.ofdm.qam import Qam
from mimo_torch.ofdm.window import DelayWindow


def write_example(path: Path, slot: bool = False, iq: bool = False) -> None:
    if iq:
        write_recording(path)
        return
    if path.exists():
        raise InputError(f"{path} exists already; choose another name")
    content = {name: values.numpy() for name, values in (_slots() if slot else _symbols()).items()}
    write_arrays(path, content | {"index_base": 0})
    print(f"Wrote {path}")


def _symbols() -> dict[str, Tensor]:
    shape, window = (8, 8), DelayWindow(512, NUM_TAPS)
    link = Link(SparseRayleigh(3), Topology.grid(*shape), window, Qam(QAM), pilots=16, snr_db=15)
    trials = link.simulate(range(4))
    return {
        "y": trials.observation.y.unflatten(1, shape),
        "pilot_index": trials.observation.pilot_index,
        "pilot_symbols": trials.observation.pilot_symbols,
        "true_cfr": trials.cfr.unflatten(1, shape),
    }


def _slots() -> dict[str, Tensor]:
    """Two slots of four users on 4 x 4 antennas: 16-QAM, and pilot combs on symbols 2 and 11."""
    (slots, users, symbols, carriers), generator = (2, 4, 14, 192), torch.Generator().manual_seed(0)
    source, link = (
        Clusters(8, 10, spread=0.15, decay=15),
        (Topology.grid(4, 4), DelayWindow(carriers, 12)),
    )
    draws = [source.draw(*link, 0, generator).cfr for _ in range(slots * users)]
    cfr = torch.stack(draws).to(torch.complex64).view(slots, users, 4, 4, 1, carriers)

    sent = torch.full((users, symbols, carriers), torch.nan, dtype=cfr.dtype)
    comb = torch.arange(carriers) % users == torch.arange(users)[:, None, None]
    sent[:, [2, 11]] = (
        Qam(4).symbols(torch.randint(4, (users, 2, carriers), generator=generator)) * comb
    )
    data = Qam(16).symbols(torch.randint(16, (slots, *sent.shape), generator=generator))
    y = (cfr * data.where(sent.isnan(), sent)[:, :, None, None]).sum(1)
    y += 0.2 * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return {"y": y, "sent": sent, "true_cfr": cfr.expand(-1, -1, -1, -1, symbols, -1).contiguous()}
