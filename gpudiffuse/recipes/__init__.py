"""Named methods: parts put together, with defaults that follow the noise level."""
