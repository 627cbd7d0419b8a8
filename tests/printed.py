"""The paper's equations as printed, and nothing else. It knows none of the product's settings.

The paper leaves open T_max, U and lambda_small, so they are arguments. ``lam`` is its lambda.
"""

import itertools

import numpy as np


def gram_inverse(a, support):
    return np.linalg.inv(a[:, support].conj().T @ a[:, support])


def blue(a, y, support):
    return gram_inverse(a, support) @ a[:, support].conj().T @ y


def nu(a, y, support, lam, noise_var):
    """The log posterior, as (factors of p(S) that are not 0, the logarithm of the rest)."""
    projector = np.eye(len(y)) - a[:, support] @ gram_inverse(a, support) @ a[:, support].conj().T
    factors = np.where(np.isin(range(len(lam)), support), lam, 1 - lam)
    misfit = np.linalg.norm(projector @ y) ** 2 / (2 * noise_var)
    return np.count_nonzero(factors), np.log(factors[factors > 0]).sum() - misfit


def posteriors(a, y, supports, lam, noise_var):
    possible, logs = np.array([nu(a, y, support, lam, noise_var) for support in supports]).T
    logs = np.where(possible == possible.max(), logs, -np.inf)
    return np.exp(logs - np.logaddexp.reduce(logs))


def initial_lambda(a, y):
    correlation = abs(a.conj().T @ y)
    return np.full(a.shape[1], np.mean(correlation >= correlation.max() / 2))


def rs1(a, y, lam, noise_var, t_max):
    taps, size = [], a.shape[1]
    while len(taps) < t_max:
        rest = [tap for tap in range(size) if tap not in taps]
        taps.append(max(rest, key=lambda tap: nu(a, y, [*taps, tap], lam, noise_var)))
    dominant = [taps[:count] for count in range(1, t_max + 1)]
    h, covariance = np.zeros(size, complex), np.zeros((size, size), complex)
    for support, p in zip(dominant, posteriors(a, y, dominant, lam, noise_var), strict=True):
        h[support] += p * blue(a, y, support)
        covariance[np.ix_(support, support)] += noise_var * p * gram_inverse(a, support)
    subsets = [list(s) for n in range(1, t_max + 1) for s in itertools.combinations(taps, n)]
    marginals = np.zeros(size)
    for support, p in zip(subsets, posteriors(a, y, subsets, lam, noise_var), strict=True):
        marginals[support] += p
    return {"taps": taps, "h": h, "covariance": covariance, "marginals": marginals}


def algorithm_1_beliefs(first, hoods, rounds, lam_small):
    lam, detected = np.array([r["marginals"] for r in first]), [set(r["taps"]) for r in first]
    for _ in range(rounds):
        detected = [set().union(*(detected[j] for j in hood)) for hood in hoods]
        lam = np.array(
            [
                [lam[hood, i].mean() if i in named else lam_small for i in range(lam.shape[1])]
                for hood, named in zip(hoods, detected, strict=True)
            ]
        )
    return lam


def algorithm_2_beliefs(first, hoods, rounds):
    t_max, psi = len(first[0]["taps"]), np.zeros((len(first), len(first[0]["h"])))
    for scores, result in zip(psi, first, strict=True):
        by_amplitude = sorted(result["taps"], key=lambda tap: -abs(result["h"][tap]))
        scores[by_amplitude] = range(t_max, 0, -1)
    for round_ in range(1, rounds + 1):
        psi = np.array([psi[hood].sum(0) / len(hood) for hood in hoods])
        psi = np.ceil(psi) if round_ < rounds else psi
    return psi / t_max


def reliable_carriers(y, fourier, result, noise_var, data, alphabet, count):
    """{carrier: decision} of the ``count`` most reliable. Symbols have unit mean power in A."""
    r_z = fourier @ result["covariance"] @ fourier.conj().T + noise_var * np.eye(len(y))
    equalised, reliability, decision = y / (fourier @ result["h"]), {}, {}
    for i in data:
        log_pdf = -(abs(equalised[i] - alphabet) ** 2) / r_z[i, i].real
        nearest = log_pdf.argmax()
        reliability[i] = log_pdf[nearest] - np.logaddexp.reduce(np.delete(log_pdf, nearest))
        decision[i] = alphabet[nearest]
    return {i: decision[i] for i in sorted(data, key=lambda i: -reliability[i])[:count]}


def r_star(reliable, hood):
    common = set.intersection(*(set(reliable[j]) for j in hood))
    return {i: reliable[hood[0]][i] for i in common if len({reliable[j][i] for j in hood}) == 1}
