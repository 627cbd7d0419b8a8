# Joint data detection and estimation.
name: joint_r
oversampling: null
detections: null
