"""Score trials, and summarise them with confidence intervals."""

import math

import numpy as np
import torch
from torch import Tensor

from mimo_torch.channels.link import Trials, per_antenna
from mimo_torch.numerics.blocks import map_blocks
from mimo_torch.numerics.complexmath import energy, power
from mimo_torch.ofdm.estimate import Estimate

SUCCESS_NMSE = 0.1  # the paper's -10 dB
OF_SLOT = "nmse_of_slot_"  # and its number, from 1
OF_USER = "nmse_of_user_"  # and its number, from 0
SHARE = 0.7  # of the highest throughput, which TS 38.104 asks for
_LEAST_SLOPE = 0.02  # of the throughput, for each dB
_RESAMPLES = 2000
_Z_95 = 1.959964


def score(trials: Trials, estimate: Estimate[Tensor]) -> dict[str, Tensor]:
    """Each value is ``[trials]``."""
    observation, qam = trials.observation, trials.observation.qam
    antennas = observation.y.shape[1]

    def block(
        y: Tensor, truth: Tensor, cfr: Tensor, sent: Tensor, masks: Tensor, error_var: Tensor
    ) -> list[Tensor]:
        used, is_data = masks.unbind(2)
        error, true_power = power(cfr - truth), power(truth)
        data_bits = is_data.repeat_interleave(2, -1).to(torch.uint8)
        wrong = [
            (qam.bit_errors(sent, qam.levels(_equalised(y, h, qam.order))).flatten(2) * data_bits)
            for h in (cfr, truth)
        ]
        sums = [error * used, true_power, error * is_data, true_power * is_data, error_var * used]
        return [part.sum(-1).double() for part in sums] + [
            w.sum(-1, dtype=torch.int32) for w in wrong
        ]

    sent = per_antenna(qam.levels(trials.symbols), antennas)
    masks = torch.stack([observation.used, observation.is_data], 1)[:, None].to(estimate.error_var)
    tensors = (observation.y, trials.cfr, estimate.cfr, sent, masks, estimate.error_var)
    parts = map_blocks(block, tensors, observation.window.carriers)
    error, truth, data_error, data_truth, predicted, wrong, wrong_known = (p.sum(1) for p in parts)
    bits = (observation.is_data.sum(-1) * antennas * qam.bits).double()
    return {
        "nmse": error / truth,
        "nmse_data": data_error / data_truth,
        "predicted_nmse": predicted / truth,
        "ber": wrong / bits,
        "ber_known_channel": wrong_known / bits,
        "antenna_success": (parts[0] < SUCCESS_NMSE * parts[1]).double().mean(1),
    }


def antenna_nmse(trials: Trials, estimate: Estimate[Tensor]) -> Tensor:
    """``[trials, antennas]``."""
    error = (estimate.cfr - trials.cfr) * trials.observation.used[:, None]
    return energy(error) / energy(trials.cfr)


def summarise(records: dict[str, np.ndarray]) -> dict[str, float]:
    """The flat figures of ``metrics.json``. ``_low`` and ``_high`` bound a 95% interval."""
    nmse, predicted = records["nmse"], records["predicted_nmse"]
    weight = weights(records)
    summary = {
        **mean_nmse(nmse, weight),
        "nmse_median_db": float(decibels(np.median(nmse))),
        "error_var_ratio": float(np.mean(predicted * weight) / max(np.mean(nmse * weight), 1e-300)),
    }
    if "ber" in records:
        summary |= {
            "nmse_data_db": float(decibels(records["nmse_data"].mean())),
            **mean_with_interval("ber", records["ber"]),
            "ber_known_channel": float(records["ber_known_channel"].mean()),
            **_wilson("success_rate", float(np.mean(nmse < SUCCESS_NMSE)), len(nmse)),
            **mean_with_interval("success_rate_antenna", records["antenna_success"]),
            "bits_per_antenna": float(records["bits_per_antenna"].mean()),
        }
    if users := [values for name, values in records.items() if name.startswith(OF_USER)]:
        middle, poor = decibels(np.percentile(users, [50, 90]))
        summary |= {"user_nmse_median_db": float(middle), "user_nmse_p90_db": float(poor)}
    if "bler" in records:
        summary |= _wilson("bler", float(records["bler"].mean()), _independent_blocks(records))
    if "delivered" in records:
        summary |= _throughput(records)
    if "nmse_alone" in records:
        gain = paired_gain(records["nmse_alone"], nmse, weight)
        summary |= {f"tracking_{name}": value for name, value in gain.items()}
    if "sum_rate" in records:
        summary |= mean_with_interval("nmse_ratio", nmse)
        summary |= mean_with_interval("sum_rate", records["sum_rate"])
    if "doubtful" in records:
        summary["doubtful_rate"] = float(records["doubtful"].mean())
    return summary | {"seconds_per_array": float(records["seconds"].mean()), "trials": len(nmse)}


def mean_nmse(nmse: np.ndarray, weight: np.ndarray) -> dict[str, float]:
    mean, resampled = np.mean(nmse * weight), _resampled_means(nmse, weight)
    return _with_interval("nmse_db", decibels(mean), decibels(resampled))


def weights(records: dict[str, np.ndarray]) -> np.ndarray:
    """Each trial's in the NMSE: symbols count alike, and slots by their channels' energy."""
    energy = records.get("energy", np.ones_like(records["nmse"]))
    return energy / energy.mean()


def _throughput(records: dict[str, np.ndarray]) -> dict[str, float]:
    """From two SNRs, the one at which a line through their throughputs reaches ``SHARE``."""

    def shares(end: str) -> np.ndarray:
        """Of the trials, and then of each resample."""
        delivered, slots = (records[name + end] for name in ("delivered", "slots"))
        return np.append(delivered.sum() / slots.sum(), _resampled_means(delivered / slots, slots))

    required, above = {"required_snr_db": float(records["required_snr_db"][0])}, shares("")
    if "snr_db_below" not in records:
        return required | _with_interval("throughput", above[0], above[1:])
    below, low, high = shares("_below"), records["snr_db_below"][0], records["snr_db"][0]
    slope = np.maximum((above - below) / (high - low), _LEAST_SLOPE)
    snr_db = (low + high) / 2 + (SHARE - (above + below) / 2) / slope
    margin = required["required_snr_db"] - snr_db
    crossing = _with_interval("snr_70_db", snr_db[0], snr_db[1:])
    return required | crossing | _with_interval("margin_db", margin[0], margin[1:])


def _independent_blocks(records: dict[str, np.ndarray]) -> float:
    """The users of one slot tend to fail together, so their blocks are worth fewer."""
    rates, blocks = records["bler"], records["blocks"].sum()
    binomial, observed = rates.mean() * (1 - rates.mean()), rates.var() / len(rates)
    return float(min(blocks, binomial / observed) if observed > 0 else blocks)


def paired_gain(
    baseline: np.ndarray, nmse: np.ndarray, weight: np.ndarray | float = 1.0
) -> dict[str, float]:
    """How many dB ``nmse`` lies below ``baseline``, resampling the same trials of both."""
    baseline, nmse = baseline * weight, nmse * weight
    gains = decibels(_resampled_means(baseline)) - decibels(_resampled_means(nmse))
    return _with_interval("gain_db", decibels(baseline.mean()) - decibels(nmse.mean()), gains)


def decibels(ratio: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(np.maximum(ratio, 1e-300))


def _equalised(y: Tensor, cfr: Tensor, order: int) -> Tensor:
    """Zero forcing, up to a positive factor for 4-QAM, whose decisions need only signs."""
    matched = y * cfr.conj()
    if order == 4:
        return torch.view_as_complex(torch.view_as_real(matched).sign_())
    gain = power(cfr)
    return matched * gain.clamp_min_(torch.finfo(gain.dtype).tiny).reciprocal_()


def _resampled_means(values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """Bootstrap means. The seed is fixed, so equal lengths get the same resamples."""
    generator = np.random.default_rng(0)
    draws = (generator.integers(len(values), size=len(values)) for _ in range(_RESAMPLES))
    if weight is None:
        return np.array([values[draw].mean() for draw in draws])
    return np.array([values[draw] @ weight[draw] / weight[draw].sum() for draw in draws])


def mean_with_interval(name: str, values: np.ndarray) -> dict[str, float]:
    return _with_interval(name, values.mean(), _resampled_means(values))


def _with_interval(name: str, value: np.ndarray, resampled: np.ndarray) -> dict[str, float]:
    low, high = np.percentile(resampled, [2.5, 97.5])
    return {name: float(value), f"{name}_low": float(low), f"{name}_high": float(high)}


def _wilson(name: str, rate: float, count: float) -> dict[str, float]:
    """Unlike the bootstrap, this interval stays honest when every trial succeeds."""
    spread = _Z_95**2 / count
    centre = (rate + spread / 2) / (1 + spread)
    half = math.sqrt(rate * (1 - rate) * spread + spread**2 / 4) / (1 + spread)
    return {name: rate, f"{name}_low": max(0, centre - half), f"{name}_high": min(1, centre + half)}
