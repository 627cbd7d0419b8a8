"""Tools that know nothing of channels: batches, blocks, complex arithmetic and statistics."""
