"""What stands behind a public matrix: its counts or weights, its scales, and its product."""
