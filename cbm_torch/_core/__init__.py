"""What a compressed matrix is: checked CSR, plans, weights, and the compressors that make plans."""
