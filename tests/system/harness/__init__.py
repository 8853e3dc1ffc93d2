"""What the system tests and the campaigns share: real processes, real mounts, and cleaning up after both."""
