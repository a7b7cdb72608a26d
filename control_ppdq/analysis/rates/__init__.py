"""Parameters that vary: proofs, destabilizing signals and the rate margin."""
