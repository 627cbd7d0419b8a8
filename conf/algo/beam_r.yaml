# beam_p, with the data detected softly and used as pilots.
name: beam_r
detections: null
