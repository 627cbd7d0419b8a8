defaults:
  - link
  - _self_
  - algo: ib_r
  - array: rectangle
  - channel: rayleigh
  - trainer: cpu
  - scenario: null  # slots, a prediction or soundings, in place of link and array
  - experiment: null
  - case: null
  - size: full
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Any algorithm may be given these, so that one sweep can pair learned ones with others.
algo:
  checkpoint: null
  doppler_checkpoint: null

rounds: null  # a number, auto, or null for the algorithm's own default
as_printed: null  # true runs the paper's estimators exactly as printed; others ignore it
site: null  # a site.pt of train.py, for path_p on soundings
trials: 100
block_errors: null  # a point of a slot scenario stops at so many, or else at `trials`
batch_size: null  # trials at a time; null fits them to the array
checks: true  # false skips the self-check, which changes no estimate
pictures: true

# The figure of a sweep. Null is chosen from the swept keys.
plot:
  title: null
  x: null
  lines: null
  metrics: [nmse_db, ber, bler]  # those that the scenario has
  baseline: null  # what paired gains are measured from: an algorithm, or key=value of a swept key
  width: null  # inches, or column or page for those of an IEEE paper
  labels: null  # your own words for values and keys, as in {mine: Our CNN, snr_db: SNR per antenna}

hydra:
  sweep:
    subdir: ${point_folder:${hydra.job.override_dirname}}
  job:
    name: mimo-evaluate
    chdir: false
    config:
      override_dirname:
        exclude_keys: [experiment, trainer, trainer.devices, batch_size, pictures, checks,
                       plot.width, plot.labels]
  callbacks:
    report:
      _target_: mimo_torch.harness.evaluation.sweep.ReportWhenDone
