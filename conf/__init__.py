"""The configuration that Hydra composes: `config.yaml`, and a folder for each group."""
