"""What knows nothing of samplers. It is the one private part that boss_backends may import."""
