"""One slot at a glance: a row of pictures for each user."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.signal.windows import hann

from mimo_torch.detection.modulation import Modulation, nearest_points
from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.numerics.statistics import in_span
from mimo_torch.ofdm.paths import Paths
from mimo_torch.ofdm.qam import Qam

_MOST_USERS, _MOST_POINTS, _MOST_LINES = 8, 3000, 8
_RANGE_DB = 40
_FINE = 4  # points for each sample of delay, and for each antenna


class Shown(NamedTuple):
    """One slot and its estimate.

    Attributes:
        y: ``[antennas, symbols, carriers]``, in increasing frequency.
        sent: ``[users, symbols, carriers]``.
        cfr: ``[users, antennas, symbols, carriers]``.
        qam, directed: ``[users]``; whether each has a direction along the ``cols`` of the array.
        spacing: of the carriers, in hertz, if it is known.
        symbol_time: in periods of that spacing.
        paths: each user's, if the estimator has found any.
        gains_db: ``[antennas]``.
    """

    y: np.ndarray
    sent: np.ndarray
    cfr: np.ndarray
    qam: np.ndarray
    directed: np.ndarray
    cols: int
    spacing: float | None
    symbol_time: float
    paths: Sequence[Paths[np.ndarray]] = ()
    gains_db: np.ndarray = np.zeros(1)


def overview(slot: Shown, title: str) -> Figure:
    users, columns = min(len(slot.sent), _MOST_USERS), 4 + bool(slot.directed.any())
    has_gains = len(slot.gains_db) > 1
    figure = Figure(figsize=(3.3 * (columns + has_gains), 2.7 * users + 0.4), layout="constrained")
    figure.suptitle(title + f"; {users} of {len(slot.sent)} users" * (users < len(slot.sent)))
    equalised = _zero_forcing(slot)
    for user, row in enumerate(figure.subplots(users, columns + has_gains, squeeze=False)):
        if has_gains and user:
            row[-1].set_axis_off()
        elif has_gains:
            row[-1].plot(slot.gains_db, "o")
            row[-1].set(title="Antenna gains, over all slots", xlabel="Antenna", ylabel="dB")
        is_sent, cfr = slot.sent[user] != 0, slot.cfr[user].astype(complex)
        time = int((np.nan_to_num(slot.sent[user]) != 0).sum(-1).argmax())
        if not is_sent.any():
            row[0].set_title(f"User {user}: not scheduled")
            continue
        band = in_span(torch.from_numpy(is_sent[time])).numpy()
        _constellation(row[0], equalised[user], int(slot.qam[user]), user)
        _response(row[1], cfr[:, time], band, slot.spacing)
        delays, taps = _delay_profile(row[2], cfr[:, time], band, slot.spacing)
        _phase(row[3], cfr * is_sent, time, slot.spacing and slot.symbol_time / slot.spacing)
        if slot.directed[user]:
            _beams(row[4], taps.reshape(-1, slot.cols, len(delays)), delays, row[2].get_xlabel())
        elif columns > 4:
            row[4].set_axis_off()
        if slot.paths:
            unit = 1e6 / slot.spacing / len(band) if slot.spacing else 1
            _mark(row[2], row[4] if slot.directed[user] else None, slot.paths[user], unit)
    return figure


def _mark(profile: Any, beams: Any, paths: Paths[np.ndarray], unit: float) -> None:
    level = decibels(abs(paths.gain) ** 2)
    profile.plot(paths.delay * unit, level - level[0], "C3x", scalex=False)
    if beams is not None:
        beams.plot(paths.delay * unit, paths.arrival[:, 1], "C3x", scalex=False, scaley=False)


def evm_db(equalised: np.ndarray, order: int) -> float:
    """Against the nearest points. An order of 2 is BPSK."""
    if order == 2:
        return float(decibels(np.mean(abs(equalised - np.sign(equalised.real)) ** 2)))
    unit = torch.ones(1).double()
    points = nearest_points(
        torch.from_numpy(equalised)[None], Modulation(torch.tensor([order]), unit, unit)
    )
    return float(decibels(np.mean(abs(equalised - points[0].numpy()) ** 2)))


def _zero_forcing(slot: Shown) -> list[np.ndarray]:
    """Each user's data, on a sample of the elements."""
    time, carrier = np.nonzero(np.isnan(slot.sent).any(0) & np.nan_to_num(slot.y).all(0))
    chosen = np.random.default_rng(0).permutation(len(time))[:_MOST_POINTS]
    y, sent, cfr = (x[..., time[chosen], carrier[chosen]].T.astype(complex) for x in slot[:3])
    left = y - (cfr * np.nan_to_num(sent)[:, None]).sum(-1)
    equalised = (np.linalg.pinv(cfr * np.isnan(sent)[:, None]) @ left[..., None])[..., 0]
    return [own[is_data] for own, is_data in zip(equalised.T, np.isnan(sent).T, strict=True)]


def _constellation(axes: Any, equalised: np.ndarray, order: int, user: int) -> None:
    axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect=1, title=f"User {user}: no data")
    if len(equalised):
        points = (
            np.array([-1, 1]) if order == 2 else Qam(order).symbols(torch.arange(order)).numpy()
        )
        name = "BPSK" if order == 2 else f"{order}-QAM"
        axes.plot(equalised.real, equalised.imag, ".", markersize=2, alpha=0.5)
        axes.plot(points.real, points.imag, "C3+", markersize=4)
        axes.set_title(f"User {user}: {name}, EVM {evm_db(equalised, order):.1f} dB", fontsize=10)


def _response(axes: Any, cfr: np.ndarray, band: np.ndarray, spacing: float | None) -> None:
    place = (np.arange(len(band)) - len(band) // 2) * (spacing / 1e6 if spacing else 1)
    level = decibels(abs(cfr[:: -(-len(cfr) // _MOST_LINES)]) ** 2 + 1e-30)
    axes.plot(place, np.where(band, level, np.nan).T, linewidth=1)
    name = "Frequency (MHz)" if spacing else "Carrier"
    axes.set(title="Response of each antenna", xlabel=name, ylabel="dB")


def _delay_profile(
    axes: Any, cfr: np.ndarray, band: np.ndarray, spacing: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """It returns the delays that it shows, and ``[antennas, delays]`` at them."""
    (first, *_, last), size = np.flatnonzero(band)[[0, -1]], _FINE * len(band)
    tapered = cfr[:, first : last + 1] * hann(last - first + 3)[1:-1]
    taps = np.fft.fftshift(np.fft.ifft(tapered, size), -1)
    level = (abs(taps) ** 2).mean(0) + 1e-300
    level = decibels(level / level.max())
    early, late = np.flatnonzero(level > -_RANGE_DB)[[0, -1]]
    shown = np.arange(max(early - _FINE, 0), min(late + _FINE + 1, size))
    delays = (shown - size // 2) * (1e6 / spacing / size if spacing else 1 / _FINE)
    axes.plot(delays, level[shown])
    name = "Delay (µs)" if spacing else "Delay (samples)"
    axes.set(title="Delay profile", xlabel=name, ylabel="dB", ylim=(-_RANGE_DB, 2))
    return delays, taps[:, shown]


def _phase(axes: Any, cfr: np.ndarray, time: int, seconds: float | None) -> None:
    correlation = (cfr * cfr[:, time, None].conj()).sum((0, 2))
    times = np.flatnonzero(correlation)
    degrees = np.degrees(np.unwrap(np.angle(correlation[times])))
    axes.plot(times * (1e6 * seconds if seconds else 1), degrees, ".-")
    axes.set(title="Common phase", xlabel="Time (µs)" if seconds else "Symbol", ylabel="Degrees")


def _beams(axes: Any, taps: np.ndarray, delays: np.ndarray, label: str) -> None:
    bins = np.fft.fftshift((abs(np.fft.fft(taps, _FINE * taps.shape[1], 1)) ** 2).mean(0), 0)
    level, edges = decibels(bins / bins.max() + 1e-30), (delays[0], delays[-1], -1, 1)
    image = axes.imshow(level, aspect="auto", origin="lower", extent=edges, vmin=-_RANGE_DB, vmax=0)
    axes.set(title="Beam-delay map", xlabel=label, ylabel="Direction (sine)")
    axes.figure.colorbar(image, label="dB")
