"""``model=site``: a prior for ``path_p``, by the likelihood of noisy soundings."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from mimo_torch.errors import InputError, whole
from mimo_torch.harness.evaluation.metrics import decibels
from mimo_torch.harness.files.reading import ArrayFile
from mimo_torch.harness.files.soundings import read_soundings
from mimo_torch.harness.reports.pictures import pixels
from mimo_torch.harness.sounding_scenario import as_soundings, build_sounding_link, is_sounding
from mimo_torch.harness.training.base import Training
from mimo_torch.numerics.complexmath import power
from mimo_torch.paths.bins import Bins, bins_of, neighbours
from mimo_torch.paths.estimator import models, posterior
from mimo_torch.paths.power_map import from_flat
from mimo_torch.paths.site import Site
from mimo_torch.paths.whitening import Sounding, Whitened, whitened
from mimo_torch.paths.wiener import Wiener, diagonal

_SOUNDINGS, _PLACES = 200, 4
_HELD_OUT = 8  # one measurement in so many
_CANDIDATES = 24  # soundings, among which each place finds its first map
_ROUGHNESS = 2.0  # nats for the whole set, for a bin's log power one off its neighbours'
_NEGLIGIBLE = 0.02  # a place's chance


class SiteTraining(Training):
    """The validation figure is the error on measurements that were held out, noise included."""

    algo, option, file_name, fixed_rule = "path_p", "site", "site.pt", "no site"

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        soundings = _soundings(config)
        order = np.random.default_rng(config["seed"]).permutation(len(soundings))
        held = config["validation_scenarios"] = min(
            config["validation_scenarios"], len(soundings) // 4
        )
        if not held:
            raise InputError(f"a site needs at least 4 soundings, not {len(soundings)}")
        self.held_out, self.learned_from = (
            [soundings[n] for n in x] for x in (order[:held], order[held:])
        )
        places = _PLACES if config["places"] is None else whole("places", config["places"], 1, 64)
        self.sharing = Site.for_problems_like(soundings[0], _prepared(soundings[0])[1], places)
        with torch.no_grad():
            self._initialise()

    def loss(self) -> Tensor:
        """A surrogate with the gradient of the negative log-likelihood, which has a closed form."""
        site, count = self.sharing, self.config["scenarios_per_step"]
        rng = np.random.default_rng([self.config["seed"], self.global_step])
        logs, total = [own.log_softmax(1) for own in site.logits], site.log_shares.sum() * 0
        likelihood = 0.0
        for number in rng.integers(len(self.learned_from), size=count):
            problem, bins = _prepared(self.learned_from[number])
            fitted = site.fitted(problem, problem.measurement.y, bins)
            evidence = torch.tensor([each.evidence for each in fitted], device=self.device)
            chances = evidence.softmax(0)
            likelihood += float(evidence.logsumexp(0)) / problem.measurement.count / count
            total = total + chances @ site.log_shares.log_softmax(0)
            for place in (chances > _NEGLIGIBLE).nonzero()[:, 0].tolist():
                for axis, own in enumerate(logs):
                    slopes = _slopes(fitted[place].wiener, bins[axis], axis).to(own)
                    total = (
                        total + chances[place] * (slopes * own[place].exp().detach()) @ own[place]
                    )
        rough = sum(_roughness(own[:, :-1], each) for own, each in zip(logs, bins, strict=True))
        self.log("train/log_likelihood", likelihood)
        return _ROUGHNESS * rough / len(self.learned_from) - total / count

    def nmse_db(self, number: int, learned: bool) -> float:
        sounding = self.held_out[number]
        is_hidden = _hidden(sounding.y)
        problem = whitened(sounding._replace(y=sounding.y.masked_fill(is_hidden, math.nan)))
        cfr = posterior(problem, models(problem, self.sharing if learned else None)).mean
        predicted = torch.einsum("rtk,st->srk", cfr * problem.scale, sounding.precoder.to(cfr))
        predicted = predicted if sounding.combiner is None else sounding.combiner @ predicted
        y = sounding.y[is_hidden]
        return float(
            decibels(float(power(predicted.transpose(0, 1)[is_hidden] - y).sum() / power(y).sum()))
        )

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        image = pixels(self._picture())
        self.logger.experiment.add_image("maps", image, self.global_step, dataformats="HWC")  # type: ignore[union-attr]

    def _initialise(self) -> None:
        """Each place starts as the map of the sounding that the places before it explain worst."""
        site, problems = self.sharing, [_prepared(x) for x in self.learned_from[:_CANDIDATES]]
        maps, own_evidence = [], []
        for problem, bins in problems:
            maps.append(from_flat(problem, problem.measurement.y, bins)[0])
            own_evidence.append(
                maps[-1].filter(problem, bins, problem.measurement.y).log_likelihood()
            )
        by_axis = zip(*(each.spectra for each in maps), strict=True)
        shares = [
            torch.stack([torch.cat([x.bins, x.white[None]]) for x in axis]) for axis in by_axis
        ]
        for logits, own in zip(site.logits, shares, strict=True):
            logits[:] = own.mean(0).clamp_min(1e-12).log()
        for place in range(1, len(site.log_shares)):
            best = [
                max(x.evidence for x in site.fitted(p, p.measurement.y, b)) for p, b in problems
            ]
            worst = int(np.argmax(np.subtract(own_evidence, best)))
            for logits, own in zip(site.logits, shares, strict=True):
                logits[place] = own[worst].lerp(own.mean(0), 0.1).clamp_min(1e-12).log()

    def _picture(self) -> Figure:
        figure = Figure(figsize=(10, 3), layout="constrained")
        titles = ("receive beam", "transmit beam", "delay bin")
        shown = [
            pair for pair in zip(titles, self.sharing.logits, strict=True) if pair[1].shape[1] > 2
        ]
        shares = self.sharing.log_shares.detach().softmax(0).tolist()
        for axes, (title, logits) in zip(
            figure.subplots(1, max(len(shown), 1), squeeze=False)[0], shown, strict=False
        ):
            levels = decibels(logits.detach().softmax(1)[:, :-1].cpu().numpy())
            axes.plot(
                levels.T,
                label=[f"{share:.0%} of the site" for share in shares]
                if len(shares) > 1
                else "the site",
            )
            axes.set(xlabel=title, ylabel="power, dB", ylim=(levels.max() - 60, levels.max() + 3))
            axes.legend(fontsize="small")
        return figure


def _soundings(config: dict[str, Any]) -> list[Sounding]:
    if (config["input"] is None) != is_sounding(config):
        raise InputError(
            "model=site needs either input=, a file of soundings, or a scenario of them"
        )
    if config["input"] is not None:
        return list(
            read_soundings(
                ArrayFile(Path(str(config["input"])).expanduser()), config, torch.complex64
            )
        )
    link = build_sounding_link(config)
    count = (
        _SOUNDINGS
        if config["soundings"] is None
        else whole("soundings", config["soundings"], 1, 10**5)
    )
    return [next(iter(as_soundings(link, [link.draw(n, "train")], config))) for n in range(count)]


def _prepared(sounding: Sounding) -> tuple[Whitened, list[Bins]]:
    problem = whitened(sounding)
    problem = problem._replace(measurement=problem.measurement.in_precision(torch.complex128))
    return problem, bins_of(problem, for_any_gaps=True)


def _slopes(wiener: Wiener, bins: Bins, axis: int) -> Tensor:
    """``[bins + 1]``: of the log-likelihood, by each share of the power along one axis."""
    found, expected = (bins.forms(list(x)) for x in zip(*wiener.energies(axis), strict=True))
    slopes = torch.cat([found.bins - expected.bins, (found.white - expected.white)[None]])
    return slopes * diagonal(wiener.covariances[axis]).mean()


def _roughness(logs: Tensor, bins: Bins) -> Tensor:
    kernel = neighbours(bins).to(logs)
    return (logs - logs @ kernel / kernel.sum(0)).square().sum()


def _hidden(y: Tensor) -> Tensor:
    """bool like ``y``: some of its symbols, else of its chains or carriers; whichever are many."""
    is_measured = ~y.isnan()
    axis = max((1, 0, 2), key=lambda own: min(y.shape[own], _HELD_OUT))
    others = [own for own in range(3) if own != axis]
    used = is_measured.sum(others, keepdim=True) > 0
    if int(used.sum()) < 2:
        raise InputError("a site needs soundings of several measurements, to hold some out")
    return is_measured & (used.cumsum(axis) % min(int(used.sum()), _HELD_OUT) == 0)
