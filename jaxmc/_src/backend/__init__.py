"""Every work-around for XLA, a platform or a JAX version. Each says what it cures."""
