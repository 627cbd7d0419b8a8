# beam_r with learned sharing between beams.
name: learned_beam_r
checkpoint: null
detections: null
