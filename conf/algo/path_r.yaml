# beam_r, with paths off the grid as one more candidate.
name: path_r
detections: null
