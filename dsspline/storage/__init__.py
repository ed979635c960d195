"""All that is written: models, checkpoints and maps."""
