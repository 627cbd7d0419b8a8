"""Learn the sharing step by unrolling its rounds. The greedy search stays gradient-free."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

from mimo_torch.channels.link import Trials
from mimo_torch.errors import whole
from mimo_torch.harness.training.base import Training
from mimo_torch.harness.training.curriculum import Curriculum
from mimo_torch.numerics.complexmath import energy, power
from mimo_torch.paper.coordinated import Coordinated
from mimo_torch.paper.equations import pilot_equations
from mimo_torch.paper.sharing.learned import LearnedSharing
from mimo_torch.paper.sharing.marginal import MarginalSharing
from mimo_torch.pipeline.blocks import normalised
from mimo_torch.pipeline.module import Pipeline

_SIGNIFICANT = 0.01  # in a channel that is not exactly sparse, the power share of an active tap


class SharingTraining(Training):
    algo = "learned_p"

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        self.curriculum = Curriculum.from_config(config)
        self.sharing = LearnedSharing(
            config["rounds"], whole("hidden", config["hidden"], 1) * (config["model"] == "network")
        )

    def loss(self) -> Tensor:
        count = self.config["scenarios_per_step"]
        numbers = range(self.global_step * count, (self.global_step + 1) * count)
        losses = [self._losses(self._scenario("train", number)) for number in numbers]
        nmse_db, nmse, cross_entropy = torch.stack(losses).mean(0)
        loss = nmse_db + self.config["failure_loss_weight"] * nmse
        loss = loss + self.config["support_loss_weight"] * cross_entropy
        self.log_dict(
            {"train/loss": loss, "train/nmse_db": nmse_db, "train/support": cross_entropy}
        )
        return loss

    def nmse_db(self, number: int, learned: bool) -> float:
        sharing = self.sharing if learned else MarginalSharing(self.sharing.rounds)
        trials = self._scenario("validation", number)
        cfr = Pipeline(Coordinated(sharing), self.algo)(
            trials.observation, self.curriculum.base.topology
        ).cfr
        error = energy((cfr - trials.cfr) * trials.observation.used[:, None]).sum()
        return 10 * math.log10(error / energy(trials.cfr).sum())

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        for round_, weights in enumerate(self.sharing.weights.tolist(), 1):
            self.plot(f"weights/own_round_{round_}", weights[0])
            self.plot(f"weights/neighbour_round_{round_}", weights[1])

    def _scenario(self, split: str, number: int) -> Trials:
        return self.curriculum.scenario(split, number).to(self.device)

    def _losses(self, trials: Trials) -> Tensor:
        """The NMSE in dB, the NMSE, and the cross-entropy of the beliefs.

        The NMSE's gradient runs through the weights of the nested supports. The cross-entropy
        teaches the choice of taps, which has no gradient.
        """
        observation, scale = normalised(trials.observation)
        window, estimator = observation.window, Coordinated(self.sharing)
        equations = pilot_equations(observation)
        beliefs = estimator.share(observation, equations, self.curriculum.base.topology)[-1]
        prior = estimator.shared_prior(observation, beliefs)
        posterior = estimator.pursuit.solve(equations, prior, observation.noise_var)
        cir = posterior.on_all_taps(posterior.gains, window.num_taps) * scale[:, None, None]
        if trials.cir is None:
            truth = window.to_cir(trials.cfr)
            active = power(truth) > _SIGNIFICANT * energy(truth)[..., None]
        else:
            truth, active = trials.cir, trials.cir != 0
        nmse = energy(cir - truth).sum() / energy(truth).sum()
        beliefs = 1e-4 + (1 - 2e-4) * beliefs
        cross_entropy = binary_cross_entropy(beliefs, active.to(beliefs.dtype))
        return torch.stack([10 * nmse.log10(), nmse, cross_entropy])
