# One prior over delay, direction and time, from the pilots.
name: beam_p
