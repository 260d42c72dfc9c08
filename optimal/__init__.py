"""Where to go and when. Everything is in SI units."""

from optimal.spiral import Spiral, staged_spiral
from optimal.transfer.flight import TransferLoop, TransferTruth
from optimal.transfer.gains import SpiralWeights, spiral_gains, spiral_margins
from optimal.transfer.law import spiral_law
from optimal.transfer.tuning import choose_weights, recovery

__all__ = [
    "Spiral",
    "SpiralWeights",
    "TransferLoop",
    "TransferTruth",
    "choose_weights",
    "recovery",
    "spiral_gains",
    "spiral_law",
    "spiral_margins",
    "staged_spiral",
]
