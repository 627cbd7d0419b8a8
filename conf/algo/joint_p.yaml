# One delay profile from the pilots of many antennas.
name: joint_p
oversampling: null
iterations: null
adaptations: null
