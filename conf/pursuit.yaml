# Null keeps the default; docs/choices.md explains each option.
search_scale: null
reweigh: null
likelihood_factor: null
support_margin: null
max_support: null
belief_floor: null
