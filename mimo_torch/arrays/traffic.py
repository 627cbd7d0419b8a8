"""Counting the bits that antennas exchange."""

FLOAT_BITS = 32


def covariance_bits(pilots: int, rounds: int) -> int:
    """Pooling the pilots' covariance: the pilots in the first round, then a Hermitian matrix."""
    return FLOAT_BITS * (2 * pilots + (rounds - 1) * pilots**2) if rounds else 0
