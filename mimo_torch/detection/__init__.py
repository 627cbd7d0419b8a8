"""From a channel estimate to symbols: equalisers, the modulation, and soft bits."""
