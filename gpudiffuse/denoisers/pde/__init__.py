"""The papers' methods: parts put together, with defaults that follow the noise level."""
