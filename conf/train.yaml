defaults:
  - link
  - _self_
  - array: small
  - channel: null  # null trains on a mix of Rayleigh and point-scatterer channels, SIA and SVA
  - algo: null  # a torch module of your own, which is trained in place of ours
  - scenario: null  # for such a module or a site, in place of link and array
  - trainer: cpu
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# linear: the weights alone; beams: the sharing of learned_beam_p; doppler: its prediction;
# site: a prior for path_p, from the soundings of a file or a scenario.
model: network

# For model=site.
input: null  # a file of soundings
noise_at: null  # chains or antennas; null takes the file's, else chains
soundings: null  # that a scenario gives; null is 200
places: null  # in the site's mixture; null is 4

# Each scenario draws one entry of every list, in place of the link's own setting.
# model=beams and model=doppler have mixes of their own.
mix:
  pilots: [6, 6, 8, 8, 8, 10, 12, 16, 24]
  snr_db: [5, 10, 10, 15, 20, 30]
  sparsity: [2, 3, 3, 3, 4, 5]
  window_share: [0.25, 0.5, 1, 1, 1, 1]  # of num_taps; only when no channel is chosen
  told: [true, true, true, false]

# Null takes the model's value from model_defaults.
hidden: null
rounds: null
epochs: null
steps_per_epoch: null
scenarios_per_step: null
validation_scenarios: null
learning_rate: null
model_defaults:
  taps:  # network and linear
    {hidden: 16, rounds: 3, epochs: 24, steps_per_epoch: 125, scenarios_per_step: 6,
     validation_scenarios: 200, learning_rate: 0.01}
  beams:
    {hidden: 32, rounds: 7, epochs: 8, steps_per_epoch: 210, scenarios_per_step: 8,
     validation_scenarios: 12, learning_rate: 0.02}
  doppler:
    {hidden: 16, rounds: 5, epochs: 8, steps_per_epoch: 90, scenarios_per_step: 6,
     validation_scenarios: 40, learning_rate: 0.02}
  site:
    {epochs: 4, steps_per_epoch: 40, scenarios_per_step: 8, validation_scenarios: 16,
     learning_rate: 0.15}
  own:
    {epochs: 20, steps_per_epoch: 100, scenarios_per_step: 8, validation_scenarios: 40,
     learning_rate: 0.003}

support_loss_weight: 30.0  # of the cross-entropy on the true support, beside the NMSE in dB
failure_loss_weight: 10.0  # of the NMSE as a ratio, which a mean over trials feels most
patience: 8  # epochs without a better validation NMSE
resume: null  # the last.ckpt of an earlier run
start_from: null  # a sharing.pt or weights.pt, whose weights a new run begins with

hydra:
  job:
    name: mimo-train
    chdir: false
