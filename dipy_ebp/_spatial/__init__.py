"""What a voxel learns from its neighbours."""
