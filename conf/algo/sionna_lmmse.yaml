# Sionna's LMMSE estimator, with the covariances of other draws; for the slot scenarios.
name: sionna_lmmse
order: null  # of its filters over frequency, time and, if named, space; null is f-t
draws: null  # slots that the covariances are taken from; null is 100
