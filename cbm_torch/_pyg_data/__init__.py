"""Makes data with a compressed adj_t work in PyG's containers and tools."""
