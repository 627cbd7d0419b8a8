"""What outlasts a slot: past snapshots at each channel, and the fits that join them."""
