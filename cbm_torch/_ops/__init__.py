"""A file for each operator: the native call, with its rules for shapes, gradients and batches."""
