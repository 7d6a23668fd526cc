"""Every use of the internals of torch, PyG and the system, and the native library's loader."""
