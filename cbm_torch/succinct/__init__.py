"""Storage formats that stand beside the compressed matrix, and convert to and from it."""
