"""The case of Wu (2026), section 5.1, and its random inputs."""
