# beam_p with learned sharing between beams.
name: learned_beam_p
checkpoint: null
