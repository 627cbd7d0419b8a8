"""The OFDM link: QAM, pilots, the delay window, observations and estimates."""
