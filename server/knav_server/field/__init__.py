"""Susceptibility maps on disk: `knav field`, and the model behind a configuration's `[field]`."""
