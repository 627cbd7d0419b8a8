"""The scenarios of soundings, with their baselines."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from mimo_torch.baselines.of_sounding import lmmse
from mimo_torch.baselines.own_sounding import own_estimate
from mimo_torch.channels.soundings import Drawn, measured
from mimo_torch.errors import InputError, one_of
from mimo_torch.harness.algorithms import algo_name, is_own, own_function
from mimo_torch.harness.evaluation.experiment import clock
from mimo_torch.harness.reports.paths import picture_of_paths
from mimo_torch.harness.sounding_scenario import as_soundings, build_sounding_link
from mimo_torch.numerics.batches import map_tensors, of_trials
from mimo_torch.numerics.complexmath import power
from mimo_torch.numerics.precision import isolated
from mimo_torch.ofdm.paths import SoundingEstimate
from mimo_torch.paths.inputs import Soundings
from mimo_torch.paths.site import load_site
from mimo_torch.paths.wiener import whole
from mimo_torch.pipeline.soundings import BASELINES, SOUNDING_ALGORITHMS, estimate_soundings

_ORACLE = "oracle_ls"
_COVARIANCE_DRAWS = 200


class SoundingExperiment:
    data_set = None

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, self.link, algo = config, build_sounding_link(config), config["algo"]
        self.name, self.own = algo_name(algo), own_function(algo) if is_own(algo) else None
        if self.own is None:
            one_of("algo for a sounding", self.name, (*SOUNDING_ALGORITHMS, _ORACLE))
            one_of("algo.covariance for a sounding", algo.get("covariance"), (None, "channel"))
        if (
            self.own is None
            and self.name == _ORACLE
            and self.link.model not in ("paths", "terahertz")
        ):
            raise InputError(
                f"{_ORACLE} needs a few true paths, which scenario.model={self.link.model} lacks; "
                "use algo=lmmse algo.covariance=channel"
            )
        self.site = (
            load_site(config["site"]) if config.get("site") and self.name == "path_p" else None
        )
        self.batch_size = 1 if self.own is None else 8

    def scores(self, trials: list[int], device: torch.device) -> dict[str, Tensor]:
        drawn = [self.link.draw(trial) for trial in trials]
        soundings = as_soundings(self.link, drawn, self.config, device)
        start = clock(device)
        cfr, error_var, doubtful = self._estimated(drawn, soundings)
        seconds = (clock(device) - start) / len(trials)
        truth = torch.from_numpy(np.stack([one.cfr for one in drawn])).to(cfr.device)
        level = power(truth).mean((1, 2, 3))
        scores = {
            "nmse": power(cfr - truth).mean((1, 2, 3)) / level,
            "predicted_nmse": error_var.mean((1, 2, 3)) / level,
            "seconds": torch.full_like(level, seconds),
        }
        if self.link.model == "clusters":  # its task pools the errors of all draws
            scores["energy"] = level
        return scores if doubtful is None else scores | {"doubtful": doubtful}

    def pictures(self) -> dict[str, Figure]:
        if self.own is not None or self.name != "path_p":
            return {}
        result = self._built_in(as_soundings(self.link, [self.link.draw(0)], self.config), None)
        return {"paths": picture_of_paths(map_tensors(Tensor.numpy, of_trials(result, slice(1))))}

    def _estimated(
        self, drawn: list[Drawn], soundings: Soundings
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if self.own is not None:
            function, options = self.own
            if isinstance(function, torch.nn.Module):
                function.to(soundings.y.device)
            return *own_estimate(function, soundings, self.name, options), None
        if self.name == _ORACLE:
            cfr = torch.from_numpy(np.stack([self._on_true_paths(one) for one in drawn]))
            return cfr, torch.full_like(cfr.real, math.nan), None
        if self.config["algo"].get("covariance") is None:
            result = self._built_in(soundings, BASELINES.get(self.name))
            return result.cfr, result.error_var, result.doubtful if self.name == "path_p" else None
        parts = [
            self._built_in(
                soundings.part(slice(n, n + 1)),
                partial(lmmse, covariances=self._told(one, soundings)),
            )
            for n, one in enumerate(drawn)
        ]
        return torch.cat([x.cfr for x in parts]), torch.cat([x.error_var for x in parts]), None

    @isolated
    def _built_in(self, soundings: Soundings, baseline: Any) -> SoundingEstimate[Tensor]:
        return estimate_soundings(soundings, baseline, self.site)[0]

    def _on_true_paths(self, one: Drawn) -> np.ndarray:
        assert one.signatures is not None
        seen, y = measured(one.signatures, one.combiner, one.precoder), one.y
        if self.link.noise_at == "antennas" and one.combiner is not None:
            values, vectors = np.linalg.eigh(one.combiner @ one.combiner.conj().swapaxes(1, 2))
            white = (vectors * ((values > 1e-9) / values.clip(1e-9) ** 0.5)[:, None]).conj()
            seen, y = (np.einsum("sci,...csk->...isk", white, x, optimize=True) for x in (seen, y))
        gains = np.linalg.lstsq(seen.reshape(len(seen), -1).T, y.ravel(), rcond=None)[0]
        return np.tensordot(gains, one.signatures, 1)

    def _told(self, one: Drawn, soundings: Soundings) -> list[Any]:
        """The draw's own covariances if it has them, else those of the scenario."""
        own = (
            (*one.covariances, np.eye(self.link.carriers)) if one.covariances else self._covariances
        )
        return [whole(torch.from_numpy(x + 0j).to(soundings.y.device)) for x in own]

    @cached_property
    def _covariances(self) -> list[np.ndarray]:
        """Of each axis, from other draws than those that are scored."""
        totals: list[Any] = [0, 0, 0]
        for trial in range(_COVARIANCE_DRAWS):
            cfr = self.link.channel(np.random.default_rng([self.link.seed, trial]))[0]
            for axis in range(3):
                flat = np.moveaxis(cfr, axis, 0).reshape(cfr.shape[axis], -1)
                totals[axis] = totals[axis] + flat @ flat.conj().T
        return [total / total.diagonal().real.mean() for total in totals]
