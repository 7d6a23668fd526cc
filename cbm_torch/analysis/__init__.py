"""Link analysis on compressed matrices. A[i, j] counts the links from i to j."""
