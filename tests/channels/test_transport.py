"""Transport blocks beside Sionna's and py3gpp's, and their way back through the decoder."""

import hashlib

import numpy as np
import pytest
import torch

phy = pytest.importorskip("sionna.phy")
from mimo_torch.channels.transport import Format, User, code_on_cpu, coded_bits  # noqa: E402
from mimo_torch.sionna_adapter.decoder import BlockDecoder  # noqa: E402


@pytest.mark.parametrize(
    ("mcs", "prbs", "version", "size", "digest"),
    [
        (0, 20, 2, 640, "fc687d1cfa27f3b7"),  # repetition
        (0, 130, 1, 3976, "47c634aa13f9c56e"),  # two code blocks on base graph 2
        (4, 60, 0, 4736, "0af01e08db256710"),  # repetition on base graph 1
        (9, 19, 0, 3368, "1b62d2fc36037565"),  # the rate that is sent would choose graph 1
        (12, 8, 3, 1800, "4a2d4fc2d9ab0603"),
        (28, 25, 0, 18432, "a3912b080563e3eb"),
        (28, 1, 3, 736, "96c1b061b859704c"),
    ],
)
def test_the_code_words_are_those_of_py3gpp(mcs, prbs, version, size, digest):
    """The digests are of what py3gpp 0.6 makes of the same bits."""
    own = Format.standard(132 * prbs, prbs, mcs, 1, 1)
    word = coded_bits(own, (torch.arange(own.size) ** 2 // 7 % 2).float(), version).numpy() > 0
    assert (own.size, hashlib.sha256(np.packbits(word)).hexdigest()[:16]) == (size, digest)


def test_two_layers_of_unequal_code_blocks_are_sionnas():
    own = Format.standard(144 * 19 + 1, 20, 20, 1, 2)
    theirs = phy.nr.TBEncoder(own.size, sum(own.lengths), 567 / 1024, 6, 2, 17, 5)
    bits = torch.randint(2, (own.size,), generator=torch.Generator().manual_seed(0)).float()
    assert len(set(own.lengths)) == 2
    assert (
        (coded_bits(own, bits, 0) > 0) ^ User.of(own, 17, 5).scrambling == theirs(bits[None])[0]
    ).all()


@pytest.mark.parametrize("table", [1, 2, 3])
def test_every_mcs_has_whole_code_blocks_on_any_width(table):
    for mcs, prbs in zip(range(29 - (table == 2)), (1, 2, 273, 7, 51) * 6, strict=False):
        own = Format.standard(156 * prbs, prbs, mcs, table, 1)
        count, crc = len(own.lengths), 24 if own.size > 3824 else 16
        assert count * own.block_size == own.size + crc + 24 * count * (count > 1)
        assert own.block_size <= (8448 if own.base_graph == "bg1" else 3840)
        assert sum(own.lengths) == 156 * prbs * own.bits_a_symbol


@pytest.mark.parametrize(("mcs", "table", "prbs"), [(0, 3, 1), (0, 1, 1), (28, 1, 1), (27, 2, 2)])
def test_the_shortest_blocks_meet_their_checks_and_come_back(mcs, table, prbs):
    own = Format.standard(144 * prbs, prbs, mcs, table, 1)
    code, user = code_on_cpu(own), User.of(own, 1, 1)
    bits = torch.randint(2, (1, own.size), generator=torch.Generator().manual_seed(0)).float()
    assert not (code.checks @ code.words(code.code_blocks(bits)[0]).numpy().T % 2).any()
    decoder = BlockDecoder([user], torch.ones(1, 12, 12 * prbs, dtype=torch.bool))
    llr = 8.0 * ((coded_bits(own, bits[0], 0) > 0) ^ user.scrambling) - 4
    found, passed = decoder.transport_blocks(
        decoder(decoder.blank(1, llr), llr.view(1, *decoder.shape))
    )
    assert passed.all() and (found[0] == bits).all()


def test_repeated_bits_add_up():
    own = Format.standard(144 * 10, 10, 0, 3, 1)  # each bit is sent about five times
    user, source = User.of(own, 1, 1), torch.Generator().manual_seed(0)
    bits = torch.randint(2, (own.size,), generator=source).float()
    sent = 2.0 * ((coded_bits(own, bits, 0) > 0) ^ user.scrambling) - 1
    llr = 2 * (sent + 3 * torch.randn(sent.shape, generator=source)) / 9
    decoder = BlockDecoder([user], torch.ones(1, 12, 120, dtype=torch.bool))
    grid = llr.view(1, *decoder.shape)
    assert decoder(decoder.blank(1, llr), grid).passed.all()
    assert not decoder(
        decoder.blank(1, llr), grid * (torch.arange(12) < 2)[:, None, None]
    ).passed.any()
