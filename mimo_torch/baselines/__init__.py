"""What the other families are compared with: LS, LMMSE, SOMP, BSBL and the oracles."""
