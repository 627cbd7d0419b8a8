"""The default estimators, one antenna at a time: the paper with the choices of docs/choices.md.

``printed.py`` has the paper alone.
"""

import itertools
import math

import numpy as np


def sensing_matrix(symbols, carriers, num_taps, first_tap=0):
    """A = diag(X) F."""
    delays = first_tap + np.arange(num_taps)
    return symbols[:, None] * np.exp(-2j * np.pi * np.outer(np.arange(carriers), delays) / carriers)


def blue(a, y, support):
    columns = a[:, support]
    return np.linalg.inv(columns.conj().T @ columns) @ columns.conj().T @ y


def log_posterior(a, y, support, prior, variance):
    residual = np.linalg.norm(y - a[:, support] @ blue(a, y, support)) ** 2
    inactive = np.delete(prior, support)
    return -residual / (2 * variance) + np.log(prior[support]).sum() + np.log(1 - inactive).sum()


def normalised(logs):
    weights = np.exp(np.array(logs) - max(logs))
    return weights / weights.sum()


def greedy(a, y, prior, variance, depth):
    support = []
    for _ in range(depth):
        rest = [tap for tap in range(a.shape[1]) if tap not in support]
        support.append(max(rest, key=lambda t: log_posterior(a, y, [*support, t], prior, variance)))
    return support


def marginals(a, y, taps, prior, variance, held=()):
    free = [tap for tap in taps if tap not in held]
    sizes = range(0 if held else 1, len(free) + 1)
    subsets = [[*held, *s] for size in sizes for s in itertools.combinations(free, size)]
    weights = normalised([log_posterior(a, y, subset, prior, variance) for subset in subsets])
    result = np.zeros(a.shape[1])
    for subset, weight in zip(subsets, weights, strict=True):
        result[subset] += weight
    return result


def rs1(a, y, prior, noise_var, depth, pursuit):
    prior = np.clip(prior, pursuit.belief_floor, 1 - pursuit.belief_floor)
    search_var = pursuit.search_scale * np.mean(abs(y) ** 2) or noise_var
    weigh_var = noise_var**pursuit.reweigh * search_var ** (1 - pursuit.reweigh)
    search_var, weigh_var = (v / (2 * pursuit.likelihood_factor) for v in (search_var, weigh_var))
    taps = greedy(a, y, prior, search_var, depth)
    nested = [taps[: size + 1] for size in range(depth)]
    weights = normalised([log_posterior(a, y, support, prior, weigh_var) for support in nested])
    cir = np.zeros(a.shape[1], complex)
    covariance = np.zeros((a.shape[1], a.shape[1]), complex)
    for support, weight in zip(nested, weights, strict=True):
        gram = a[:, support].conj().T @ a[:, support]
        cir[support] += weight * blue(a, y, support)
        covariance[np.ix_(support, support)] += weight * noise_var * np.linalg.inv(gram)
    return {
        "taps": taps,
        "weights": weights,
        "cir": cir,
        "covariance": covariance,
        "marginals": marginals(a, y, taps, prior, search_var),
    }


def neighbourhoods(rows, cols):
    """N+ of each antenna."""
    places = list(itertools.product(range(rows), range(cols)))
    return [
        [j for j, (r, c) in enumerate(places) if abs(r - row) + abs(c - col) <= 1]
        for row, col in places
    ]


def average(values, hoods):
    return np.array([values[hood].mean(0) for hood in hoods])


def scores(result):
    ranked = sorted(result["taps"], key=lambda tap: abs(result["cir"][tap]))
    values = np.zeros(len(result["cir"]))
    values[ranked] = np.arange(1, len(ranked) + 1)
    return values


def shared_beliefs(results, hoods, rounds, integer):
    values = np.array([scores(r) if integer else r["marginals"] for r in results])
    for round_ in range(rounds):
        values = average(values, hoods)
        if integer and round_ < rounds - 1:
            values = np.ceil(values)
    return values / len(results[0]["taps"]) if integer else values


def constellation(order):
    levels = np.arange(1 - math.isqrt(order), math.isqrt(order), 2)
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(abs(points) ** 2))


def reliability(y, cfr, distortion_var, order):
    """The nearest point's label and the logarithm of the reliability, on one carrier."""
    log_density = -(abs(y / cfr - constellation(order)) ** 2) / (distortion_var / abs(cfr) ** 2)
    label = log_density.argmax()
    return label, log_density[label] - np.logaddexp.reduce(np.delete(log_density, label))


def reliable_decisions(y, fourier, result, noise_var, data, order, fraction):
    """{carrier: label} of the top U carriers."""
    cfr = fourier @ result["cir"]
    variance = np.diag(fourier @ result["covariance"] @ fourier.conj().T).real + noise_var
    measured = {k: reliability(y[k], cfr[k], variance[k], order) for k in data}
    top = sorted(data, key=lambda k: -measured[k][1])[: round(fraction * len(data))]
    return {k: measured[k][0] for k in top}


def agreed(decisions, hood):
    common = set.intersection(*(set(decisions[j]) for j in hood))
    return {k: decisions[hood[0]][k] for k in common if len({decisions[j][k] for j in hood}) == 1}
